// Matrices applied along the axes of fields, one field at a time while it is in the cache.
// It knows nothing of Fourier series: lines.py supplies the matrices and says what to do.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

using Size = std::int64_t;

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif

// c = a b, or c += a b if `keep`, for row-major a (rows, depth) and b (depth, columns).
struct Product {
  const double *a, *b;
  double *c;
  Size rows, depth, columns;
  bool keep;
};

// The next pass's source and target, which are fetched while this one computes.
struct Ahead {
  const double *in, *out;
  Size left;
  void fetch() {
    if (left <= 0) return;
    left -= 8, in += 8, out += 8;
    __builtin_prefetch(in, 0, 2), __builtin_prefetch(out, 1, 2);
  }
};

// R rows by V vectors of W lanes, summed in registers. The row's last vector ends at its last
// column and may overlap the one before, so all are loaded before any is stored.
template <int R, int V, int W>
static inline void tile(const Product &p, Size row, Size column, Ahead &ahead) {
  typedef double Vector __attribute__((vector_size(8 * W)));
  Size at[V];
  for (int v = 0; v < V; ++v) at[v] = column + v * W;
  if (at[V - 1] + W > p.columns) at[V - 1] = p.columns - W;
  const double *a = p.a + row * p.depth, *b = p.b;
  double *c = p.c + row * p.columns;

  Vector sums[R][V];
#pragma GCC unroll 16
  for (int i = 0; i < R * V; ++i) {
    Vector start = {};
    if (p.keep) std::memcpy(&start, c + i / V * p.columns + at[i % V], sizeof start);
    sums[i / V][i % V] = start;
  }
  for (Size k = 0; k < p.depth; ++k, b += p.columns) {
    ahead.fetch();
#pragma GCC unroll 4
    for (int v = 0; v < V; ++v) {
      Vector values;
      std::memcpy(&values, b + at[v], sizeof values);
#pragma GCC unroll 4
      for (int r = 0; r < R; ++r) sums[r][v] += a[r * p.depth + k] * values;
    }
  }
#pragma GCC unroll 16
  for (int i = 0; i < R * V; ++i) {
    const Vector sum = sums[i / V][i % V];
    std::memcpy(c + i / V * p.columns + at[i % V], &sum, sizeof sum);
  }
}

template <int V, int W>
static void panel(const Product p, Size column, Ahead &shared) {
  Size row = 0;
  Ahead ahead = shared;
  for (; row + 4 <= p.rows; row += 4) tile<4, V, W>(p, row, column, ahead);
  for (; row + 2 <= p.rows; row += 2) tile<2, V, W>(p, row, column, ahead);
  if (row < p.rows) tile<1, V, W>(p, row, column, ahead);
  shared = ahead;
}

template <int W>
static void multiply(const Product &p, Ahead &ahead) {
  if constexpr (W > 1) {
    if (p.columns < W) return multiply<W / 2>(p, ahead);
  }
  // The last panel never has one vector alone, which could overlap the panel before it.
  Size left = (p.columns + W - 1) / W, column = 0;
  for (; left == 3 || left > 4; left -= 3, column += 3 * W) panel<3, W>(p, column, ahead);
  for (; left >= 2; left -= 2, column += 2 * W) panel<2, W>(p, column, ahead);
  if (left) panel<1, W>(p, column, ahead);
}

// Turns a field (outer, n, inner) into (outer, m, inner). The matrix starts at `matrix`, and is
// (m, n), or transposed if inner is 1. `from` and `to` count blocks of all the fields in the source
// and the target, except that -1 and -2 are scratch fields.
struct Pass {
  Size matrix, outer, n, m, inner, from, to, keep;
};

static void run(const Pass &pass, const double *matrix, const double *in, double *out, Size count,
                Ahead ahead) {
  const auto [_, outer, n, m, inner, from, to, keep] = pass;
  if (inner == 1) return multiply<LANES>({in, matrix, out, count * outer, n, m, keep != 0}, ahead);
  for (Size o = 0; o < count * outer; ++o)
    multiply<LANES>({matrix, in + o * n * inner, out + o * m * inner, m, n, inner, keep != 0}, ahead);
}

extern "C" void transform_lines(double *target, const double *source, const double *matrices,
                                const Pass *passes, Size pass_count, Size fields, Size threads) {
  Size largest = 1;
  for (const Pass *pass = passes; pass < passes + pass_count; ++pass)
    if (pass->outer * pass->m * pass->inner > largest) largest = pass->outer * pass->m * pass->inner;
  const Size group = largest < 2048 ? 2048 / largest : 1;  // Small fields go several at a time.

#pragma omp parallel for num_threads(threads) if (threads > 1 && fields * largest > 32768)
  for (Size first = 0; first < fields; first += group) {
    static thread_local std::vector<double> scratch;
    if (Size(scratch.size()) < 2 * group * largest) scratch.resize(2 * group * largest);
    const auto spare = [&](Size block) { return scratch.data() + (block + 2) * group * largest; };
    const auto in = [&](const Pass &p, Size field) {
      return p.from < 0 ? spare(p.from) : source + (p.from * fields + field) * p.outer * p.n * p.inner;
    };
    const auto out = [&](const Pass &p, Size field) {
      return p.to < 0 ? spare(p.to) : target + (p.to * fields + field) * p.outer * p.m * p.inner;
    };
    for (Size i = 0; i < pass_count; ++i) {
      const Pass &pass = passes[i], &next = passes[(i + 1) % pass_count];
      const Size then = i + 1 < pass_count ? first : first + group;
      const Size size = group * next.outer * next.inner * std::min(next.n, next.m);
      const Ahead ahead = then < fields && size <= 32768 ? Ahead{in(next, then), out(next, then), size} : Ahead{};
      run(pass, matrices + pass.matrix, in(pass, first), out(pass, first),
          std::min(group, fields - first), ahead);
    }
  }
}
