/* Preloaded by scaling.py: counts a rank's messages and collectives, whichever library makes them.

   All arguments are integers or pointers, so one signature passes them on. MPI 4 has a second
   function for large counts, whose name ends in _c. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>

long messages, collectives;
/* Collectives on this communicator, MPI_COMM_SELF, send nothing. */
intptr_t self;

typedef intptr_t word;
#define WORDS word a1, word a2, word a3, word a4, word a5, word a6, word a7, word a8, word a9, word a10
#define WRAP_ONE(name, count) \
  int name(WORDS) { \
    static int (*real)(WORDS); \
    if (!real) real = (int (*)(WORDS))dlsym(RTLD_NEXT, "P" #name); \
    count; \
    return real(a1, a2, a3, a4, a5, a6, a7, a8, a9, a10); \
  }
#define WRAP(name, count) WRAP_ONE(MPI_##name, count) WRAP_ONE(MPI_##name##_c, count)
#define MESSAGE(name) WRAP(name, messages++)
#define COLLECTIVE(name, comm) WRAP(name, collectives += (int)comm != (int)self)

MESSAGE(Send) MESSAGE(Isend) MESSAGE(Ssend) MESSAGE(Issend)
/* Half of the persistent requests receive. */
static long started;
WRAP(Start, messages += ++started % 2)
WRAP(Startall, (started += (int)a1, messages += started / 2, started %= 2))
/* A halo exchange, which DOLFINx makes in one call. */
MESSAGE(Neighbor_alltoallv) MESSAGE(Ineighbor_alltoallv)

COLLECTIVE(Barrier, a1) COLLECTIVE(Ibarrier, a1) COLLECTIVE(Bcast, a5)
COLLECTIVE(Allreduce, a6) COLLECTIVE(Iallreduce, a6) COLLECTIVE(Reduce, a7) COLLECTIVE(Scan, a6)
COLLECTIVE(Gather, a8) COLLECTIVE(Gatherv, a9) COLLECTIVE(Scatter, a8) COLLECTIVE(Scatterv, a9)
COLLECTIVE(Allgather, a7) COLLECTIVE(Allgatherv, a8) COLLECTIVE(Alltoall, a7)
COLLECTIVE(Alltoallv, a9) COLLECTIVE(Reduce_scatter, a6) COLLECTIVE(Reduce_scatter_block, a6)
