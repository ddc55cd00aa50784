/* The direction in which this thread rounds. Its codes differ between processors. */

#include <fenv.h>

/* interface */
int rounding(void);
void round_as(int mode);
int directed(int is_upward);
/* interface */

int rounding(void) { return fegetround(); }
void round_as(int mode) { fesetround(mode); }
int directed(int is_upward) { return is_upward ? FE_UPWARD : FE_DOWNWARD; }
