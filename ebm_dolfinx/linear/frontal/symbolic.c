/* The structure of sparse factors. Graphs and patterns are compressed rows. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* interface */
void contract(int nodes, const int *member_start, const int *members, const int *node,
              const int *start, const int *columns, int *seen, int *graph_start, int *graph);
void postorder(int nodes, int inner, const int *start, const int *graph, int *order, int *parent,
               int *work);
int find_fronts(int nodes, int inner, const int *start, const int *graph, const int *order,
                const int *parent, const int *weight, int *first, int *children,
                int64_t *border_start, int *border, int64_t room, int *work);
void sort_arrows(int rows, const int *start, const int *columns, const int *position, int size,
                 int *arrow_start, int *partner, int *slot);
/* interface */

/* A subtree of up to this many unknowns is one front: the overhead of more outweighs its zeros. */
#define LEAF 8
/* A front takes in its parent while that adds at most this many zeros, the cost of a front... */
#define FREE_ZEROS 32
/* ...or while zeros are at most this share of its entries. */
#define ZERO_SHARE 0.05

/* The graph of the nodes, from the pattern of their members. A negative node is left out. */
void contract(int nodes, const int *member_start, const int *members, const int *node,
              const int *start, const int *columns, int *seen, int *graph_start, int *graph) {
  int count = graph_start[0] = 0;
  memset(seen, -1, nodes * sizeof(int));
  for (int v = 0; v < nodes; v++) {
    seen[v] = v;
    for (int i = member_start[v]; i < member_start[v + 1]; i++)
      for (int e = start[members[i]]; e < start[members[i] + 1]; e++) {
        int other = node[columns[e]];
        if (other >= 0 && seen[other] != v) seen[graph[count++] = other] = v;
      }
    graph_start[v + 1] = count;
  }
}

/* Rearranges the first `inner` nodes of `order`, with no change in fill, so that each subtree of
   the elimination tree is contiguous. Gives each place its parent's, or `inner` for a root. */
void postorder(int nodes, int inner, const int *start, const int *graph, int *order, int *parent,
               int *work) {
  int *place = work, *up = place + nodes + 1, *top = up + nodes + 1, *count = top + nodes + 1;
  for (int j = 0; j < nodes; j++) place[order[j]] = j;
  for (int j = 0; j < inner; j++) {
    up[j] = top[j] = inner;
    for (int e = start[order[j]]; e < start[order[j] + 1]; e++)
      for (int i = place[graph[e]], next; i < j; i = next) {
        next = top[i];
        top[i] = j;
        if (next == inner) up[i] = j;
      }
  }
  for (int j = 0; j <= inner; j++) count[j] = 1;
  for (int j = 0; j < inner; j++) count[up[j]] += count[j];
  /* From the roots down, each subtree takes the end of what is left of its parent's range. */
  int *end = top;
  place[inner] = end[inner] = inner;
  for (int j = inner - 1; j >= 0; j--) {
    place[j] = end[j] = end[up[j]] - 1;
    end[up[j]] -= count[j];
  }
  memcpy(count, order, inner * sizeof(int));
  for (int j = 0; j < inner; j++) {
    order[place[j]] = count[j];
    parent[place[j]] = place[up[j]];
  }
}

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

/* Cuts the postorder into fronts, and lists for each the later places that it updates. The nodes
   past `inner` form one last front. Returns their number, or -1 if `border` has too little room. */
int find_fronts(int nodes, int inner, const int *start, const int *graph, const int *order,
                const int *parent, const int *weight, int *first, int *children,
                int64_t *border_start, int *border, int64_t room, int *work) {
  int *place = work, *seen = place + nodes + 1, *subtree = seen + nodes + 1;
  int *waiting = subtree + nodes + 1, *leaf = waiting + nodes + 1, fronts = 0, depth = 0;
  for (int j = 0; j < nodes; j++) place[order[j]] = j, seen[j] = -1, subtree[j] = weight[order[j]];
  for (int j = 0; j < inner; j++)
    if (parent[j] < inner) subtree[parent[j]] += subtree[j];
  for (int j = inner - 1; j >= 0; j--)
    leaf[j] = parent[j] < inner && subtree[parent[j]] <= LEAF ? leaf[parent[j]] : j;

  border_start[0] = first[0] = 0;
  for (int j = 0; j < inner; fronts++) {
    if (border_start[fronts] + nodes > room) return -1;
    int *list = border + border_start[fronts], length = 0;
    double pivots = 0, height = 0, zeros = 0;
    children[fronts] = 0;
    for (; j < inner; j++) {
      int in_leaf = pivots && leaf[j] == leaf[j - 1], longer = length, rest = depth;
      if (pivots && !in_leaf && parent[j - 1] != j) break;
#define REACH(i) \
  if ((i) >= j && seen[i] != fronts) seen[list[longer++] = (i)] = fronts
      REACH(j);
      for (int e = start[order[j]]; e < start[order[j] + 1]; e++) REACH(place[graph[e]]);
      for (; rest && parent[first[waiting[rest - 1] + 1] - 1] == j; rest--) {
        const int64_t *range = border_start + waiting[rest - 1];
        for (int64_t e = range[0]; e < range[1]; e++) REACH(border[e]);
      }
      double added = 0;
      for (int i = length; i < longer; i++) added += weight[order[list[i]]];
      zeros += added * pivots;
      double entries = pivots * (height + added - pivots / 2);
      if (added && pivots && !in_leaf && zeros > FREE_ZEROS && zeros > ZERO_SHARE * entries) break;
      children[fronts] += depth - rest;
      depth = rest, length = longer, height += added, pivots += weight[order[j]];
    }
    int kept = 0;
    for (int i = 0; i < length; i++)
      if (list[i] >= j) list[kept++] = list[i];
    qsort(list, kept, sizeof(int), ascending);
    first[fronts + 1] = j;
    border_start[fronts + 1] = border_start[fronts] + kept;
    waiting[depth++] = fronts;
  }
  children[fronts] = depth;
  first[fronts + 1] = nodes;
  border_start[fronts + 1] = border_start[fronts];
  return fronts + 1;
}

/* Sorts entries by the earlier of their two unknowns: list 2 v has column v from the diagonal
   down, and list 2 v + 1 has the rest of row v. `arrow_start` comes as 2 size + 2 zeros. */
void sort_arrows(int rows, const int *start, const int *columns, const int *position, int size,
                 int *arrow_start, int *partner, int *slot) {
  for (int filling = 0; filling < 2; filling++) {
    for (int row = 0; row < rows; row++) {
      int i = position[row];
      for (int e = start[row]; i >= 0 && e < start[row + 1]; e++) {
        int j = position[columns[e]], list = i >= j ? 2 * j : 2 * i + 1;
        if (j < 0) continue;
        int at = arrow_start[list + 2 - filling]++;
        if (filling) partner[at] = i >= j ? i : j, slot[at] = e;
      }
    }
    for (int list = 1; !filling && list < 2 * size + 2; list++)
      arrow_start[list] += arrow_start[list - 1];
  }
}
