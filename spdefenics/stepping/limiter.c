/* Bring a block back within its bounds. `edge` has a bound, and 1 or -1 for the way inwards. */

#define ROUNDS 16

/* Clip u. For each sample, out[0] is the mass that this adds and out[1] the largest change. */
void clip(int64_t width, int64_t rows, const double *bound, const double *mass, double *restrict u,
          double *restrict out) {
  const double lower = bound[0], upper = bound[1];
  width &= -8;
  memset(out, 0, 16 * width);
  for (int64_t i = 0; i < rows; i++, u += width)
    for (int64_t s = 0; s < width; s++) {
      const double kept = u[s] < lower ? lower : u[s] > upper ? upper : u[s], change = kept - u[s];
      out[s] += mass[i] * change;
      out[width + s] = fabs(change) > out[width + s] ? fabs(change) : out[width + s];
      u[s] = kept;
    }
}

/* For each sample, out[0] is the mass beyond a bound, and out[1] the mass within it. */
void survey(int64_t width, int64_t rows, const double *edge, const double *mass,
            const double *restrict u, double *restrict out) {
  const double bound = edge[0], inwards = edge[1];
  width &= -8;
  memset(out, 0, 16 * width);
  for (int64_t i = 0; i < rows; i++, u += width)
    for (int64_t s = 0; s < width; s++) {
      const double held = inwards * mass[i] * (u[s] - bound);
      out[s] -= held < 0 ? held : 0;
      out[width + s] += held > 0 ? held : 0;
    }
}

typedef struct {
  int64_t rows;
  const int64_t *starts;
  const int32_t *nodes;
} Graph;

/* Take each node's deficit from its neighbours, in proportion to what they hold. One that gives
   too much does so in its turn. Say whether some node found nothing beside it. */
static bool borrow(Graph graph, double *held, int64_t *queue) {
  int64_t end = 0;
  bool is_stranded = false;
  for (int64_t i = 0; i < graph.rows; i++)
    if (held[i] < 0) queue[end++] = i;
  for (int64_t next = 0; next < end; next++) {
    const int64_t i = queue[next];
    double beside = 0;
    for (int64_t e = graph.starts[i]; e < graph.starts[i + 1]; e++)
      beside += held[graph.nodes[e]] > 0 ? held[graph.nodes[e]] : 0;
    is_stranded |= beside == 0;
    if (beside == 0) continue;
    for (int64_t e = graph.starts[i]; e < graph.starts[i + 1]; e++) {
      const int64_t j = graph.nodes[e];
      if (held[j] > 0 && (held[j] += held[i] * (held[j] / beside)) < 0) queue[end++] = j;
    }
    held[i] = 0;
  }
  return is_stranded;
}

/* Move each deficit to the nearest node that has mass beside it, by a search in breadth. */
static void gather(Graph graph, double *held, int64_t *queue, int64_t *nearest) {
  int64_t end = 0;
  for (int64_t i = 0; i < graph.rows; i++) {
    nearest[i] = -1;
    for (int64_t e = graph.starts[i]; held[i] <= 0 && e < graph.starts[i + 1]; e++)
      if (held[graph.nodes[e]] > 0) nearest[i] = i;
    if (nearest[i] == i) queue[end++] = i;
  }
  for (int64_t next = 0; next < end; next++)
    for (int64_t i = queue[next], e = graph.starts[i]; e < graph.starts[i + 1]; e++) {
      const int64_t j = graph.nodes[e];
      if (nearest[j] >= 0 || held[j] > 0) continue;
      nearest[j] = nearest[i], queue[end++] = j;
      held[nearest[j]] += held[j], held[j] = 0;
    }
}

/* In the chosen samples, fill what lies beyond a bound from the nearest mass within it. The graph
   links the nodes that have mass. `held` has room for a column, and `work` for two. */
void redistribute(int64_t width, int64_t rows, const double *edge, const double *mass,
                  const int64_t *starts, const int32_t *nodes, const bool *chosen, double *held,
                  int64_t *work, double *u) {
  const double bound = edge[0], inwards = edge[1];
  const Graph graph = {rows, starts, nodes};
  for (int64_t s = 0; s < width; s++, u++) {
    if (!chosen[s]) continue;
    double total = 0, within = 0;
    for (int64_t i = 0; i < rows; i++) total += held[i] = inwards * mass[i] * (u[i * width] - bound);
    for (int round = 0; total > 0 && round < ROUNDS && borrow(graph, held, work); round++)
      gather(graph, held, work, work + rows);
    /* What is still lacking comes from all nodes, as far as they have it. */
    double lacking = 0;
    for (int64_t i = 0; i < rows; i++) *(held[i] > 0 ? &within : &lacking) += fabs(held[i]);
    const double share = lacking < within ? 1 - lacking / within : 0;
    for (int64_t i = 0; i < rows; i++) {
      const double kept = held[i] > 0 ? share * held[i] : 0;
      if (kept != inwards * mass[i] * (u[i * width] - bound))
        u[i * width] = bound + inwards * kept / mass[i];
    }
  }
}
