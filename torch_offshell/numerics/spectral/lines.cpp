// Matrices applied along the axes of fields, one field at a time while it is in the cache.
// It knows nothing of Fourier series: lines.py supplies the matrices and says what to do.

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

using Size = std::int64_t;

#if defined(__AVX512F__)
constexpr int LANES = 8, VECTORS = 2;
#elif defined(__AVX__)
constexpr int LANES = 4, VECTORS = 1;
#else
constexpr int LANES = 2, VECTORS = 1;
#endif
constexpr int ROWS = 6;     // With two blocks of VECTORS, these fill most of the registers.
constexpr int PITCH = 136;  // The doubles between two rows of a block, as in lines.py.

// Turns a field (outer, n, inner) into (outer, m, inner), by two blocks of `half` rows and `depth`
// columns. They read the line's first and last `depth` values, or if it `folds` the sums and the
// differences of those. They give its first and last `half` values, in the same way if it
// `unfolds`. With no depth, each value is instead picked and weighted by a pair of the matrix.
// `from` and `to` count blocks of all the fields, except that -1 and -2 are scratch fields. Unless
// `minus` is 0, the block that lies so many further on is subtracted from the source.
struct Pass {
  Size matrix, outer, n, m, inner, from, to, depth, half, folds, unfolds, centres, adds, minus;
};

template <int W>
struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * W), aligned(8), may_alias));
};
#define AT(pointer) (*(typename Lanes<W>::Vector *)(pointer))

// W columns of the operand that is read by vectors, and of the result. A row's last strip ends at
// its last column, so only its lanes from `fresh` on are new.
struct Strip {
  const double *in;
  double *out;
  Size fresh;
};

// The doubles from one row of the strips to the next, and from one block to the other.
struct Steps {
  Size in, in_block, out, out_block;
};

// The next pass's source and target, which are fetched while this one computes.
struct Ahead {
  const double *in, *out;
  Size left;
  void fetch() {
    if (left <= 0) return;
    __builtin_prefetch(in, 0, 2), __builtin_prefetch(in + 8, 0, 2);
    __builtin_prefetch(out, 1, 2), __builtin_prefetch(out + 8, 1, 2);
    left -= 16, in += 16, out += 16;
  }
};

template <class T>
static inline void prepare(const Pass &pass, T centre, T &first, T &second) {
  first -= centre, second -= centre;
  const T sum = first + second, difference = first - second;
  if (pass.folds) first = sum, second = difference;
}

// R rows of both blocks times V strips, summed in registers. FIELD says that the strips are a
// field's.
template <int R, int V, int W, bool FIELD>
static void tile(const Pass pass, const double *rows, const Strip *strips, Size row,
                 const Steps steps, Ahead &shared) {
  using Vector = typename Lanes<W>::Vector;
  Vector sums[V][R][2] = {}, centres[V] = {};
  Ahead ahead = shared;
  for (int v = 0; v < V; ++v)
    if (FIELD && pass.centres) centres[v] = AT(strips[v].in);
  for (Size k = 0; k < pass.depth; ++k) {
    ahead.fetch();
#pragma GCC unroll 2
    for (int v = 0; v < V; ++v) {
      const double *in = strips[v].in + k * steps.in;
      Vector x[2] = {AT(in), AT(in + steps.in_block)};
      if (FIELD) prepare(pass, centres[v], x[0], x[1]);
#pragma GCC unroll 12
      for (int i = 0; i < 2 * R; ++i) sums[v][i / 2][i % 2] += rows[i * PITCH + k] * x[i % 2];
    }
  }
  shared = ahead;
#pragma GCC unroll 2
  for (int v = 0; v < V; ++v) {
    static const double places[] = {0, 1, 2, 3, 4, 5, 6, 7};
    const auto is_new = AT(places) >= double(strips[v].fresh);
    double *out = strips[v].out + row * steps.out;
#pragma GCC unroll 6
    for (int r = 0; r < R; ++r, out += steps.out) {
      Vector first = sums[v][r][0], second = sums[v][r][1];
      if (pass.unfolds) first += second, second = sums[v][r][0] - second;
      AT(out) = pass.adds ? AT(out) + (is_new ? first : Vector{}) : first;
      double *other = out + steps.out_block;
      AT(other) = pass.adds ? AT(other) + (is_new ? second : Vector{}) : second;
    }
  }
}

template <int R, int W, bool FIELD>
static void tiles(const Pass &pass, const double *rows, Size count, const Strip *strips, Size width,
                  Size row, const Steps &steps, Ahead &ahead) {
  if constexpr (R > 1) {
    if (count < R)
      return tiles<R - 1, W, FIELD>(pass, rows, count, strips, width, row, steps, ahead);
  }
  Size s = 0;
  for (; s + VECTORS <= width; s += VECTORS)
    tile<R, VECTORS, W, FIELD>(pass, rows, strips + s, row, steps, ahead);
  if (s < width) tile<R, 1, W, FIELD>(pass, rows, strips + s, row, steps, ahead);
}

template <int W>
static Strip strip(const double *in, double *out, Size column, Size columns) {
  const Size at = std::min(column, columns - W);
  return {in + at, out + at, column - at};
}

// Lines that lie across the memory: the matrix's rows multiply strips of the field.
template <int W>
static void across(const Pass &pass, const double *matrix, const double *in, double *out,
                   Size outer, Ahead ahead) {
  const Size inner = pass.inner, parts = (pass.half + ROWS - 1) / ROWS,
             most = (pass.half + parts - 1) / parts;
  if constexpr (W > 1) {
    if (inner < W) return across<W / 2>(pass, matrix, in, out, outer, ahead);
  }
  const Steps steps{inner, (pass.n - pass.depth) * inner, inner, (pass.m - pass.half) * inner};
  Strip strips[6];
  Size width = 0;
  for (Size o = 0; o < outer; ++o)
    for (Size column = 0; column < inner; column += W) {
      strips[width++] = strip<W>(in + o * pass.n * inner, out + o * pass.m * inner, column, inner);
      if (width < 6 && (o + 1 < outer || column + W < inner)) continue;
      for (Size row = 0; row < pass.half; row += most)
        tiles<ROWS, W, true>(pass, matrix + 2 * row * PITCH, std::min(most, pass.half - row),
                             strips, width, row, steps, ahead);
      width = 0;
    }
}

// Lines that lie along the memory: they are copied out as rows, and multiply strips of the matrix.
template <int W>
static void along(const Pass &pass, const double *matrix, const double *in, double *out, Size lines,
                  Ahead ahead) {
  if constexpr (W > 1) {
    if (std::min(pass.half, pass.depth) < W)
      return along<W / 2>(pass, matrix, in, out, lines, ahead);
  }
  const Steps steps{2 * PITCH, PITCH, pass.m, pass.m - pass.half};
  Strip strips[PITCH];
  Size width = 0;
  for (Size column = 0; column < pass.half; column += W)
    strips[width++] = strip<W>(matrix, out, column, pass.half);
  alignas(64) double rows[2 * ROWS * PITCH];
  for (Size row = 0; row < lines; row += ROWS) {
    const Size count = std::min<Size>(ROWS, lines - row);
    for (Size r = 0; r < count; ++r, in += pass.n) {
      const auto centre = typename Lanes<W>::Vector{} + (pass.centres ? *in : 0);
      for (Size k = 0; k < pass.depth; k += W) {
        const Size at = std::min(k, pass.depth - W);
        auto first = AT(in + at), second = AT(in + at + pass.n - pass.depth);
        prepare(pass, centre, first, second);
        AT(rows + 2 * r * PITCH + at) = first, AT(rows + (2 * r + 1) * PITCH + at) = second;
      }
    }
    tiles<ROWS, W, false>(pass, rows, count, strips, width, row, steps, ahead);
  }
}

static void run(const Pass &pass, const double *matrix, const double *in, double *out, Size outer,
                Ahead ahead) {
  if (pass.depth)
    return (pass.inner == 1 ? along<LANES> : across<LANES>)(pass, matrix, in, out, outer, ahead);
  for (Size o = 0; o < outer; ++o, in += pass.n)
    for (Size i = 0; i < pass.m; ++i) *out++ = in[Size(matrix[2 * i])] * matrix[2 * i + 1];
}

static void subtract(const double *left, const double *right, double *result, Size count) {
  constexpr int W = LANES;
  Size i = 0;
  for (; i + W <= count; i += W) AT(result + i) = AT(left + i) - AT(right + i);
  for (; i < count; ++i) result[i] = left[i] - right[i];
}

// The source's fields form a table of so many `columns`, which the target has transposed.
extern "C" void transform_lines(double *target, const double *source, const double *matrices,
                                const Pass *passes, Size pass_count, Size fields, Size columns,
                                Size threads) {
  Size largest = 1;
  for (const Pass *pass = passes; pass < passes + pass_count; ++pass)
    largest = std::max(largest, pass->outer * pass->m * pass->inner);
  // Small fields go several at a time.
  const Size group = columns == 1 ? std::max<Size>(2048 / largest, 1) : 1,
             room = (group * largest + 7) / 8 * 8;

#pragma omp parallel for num_threads(threads) if (threads > 1 && fields * largest > 32768)
  for (Size first = 0; first < fields; first += group) {
    static thread_local std::vector<double> scratch;
    if (Size(scratch.size()) < 2 * room + 8) scratch.resize(2 * room + 8);
    double *const end = scratch.data() + (-std::uintptr_t(scratch.data()) % 64) / 8 + 2 * room;
    const auto in = [&](const Pass &p, Size field) {
      return p.from < 0 ? end + p.from * room
                        : source + (p.from * fields + field) * p.outer * p.n * p.inner;
    };
    const auto out = [&](const Pass &p, Size field) {
      const Size place = field % columns * (fields / columns) + field / columns;
      return p.to < 0 ? end + p.to * room
                      : target + (p.to * fields + place) * p.outer * p.m * p.inner;
    };
    for (Size i = 0; i < pass_count; ++i) {
      const Pass &pass = passes[i], &next = passes[(i + 1) % pass_count];
      const Size then = i + 1 < pass_count ? first : first + group;
      const Size size = group * next.outer * next.inner * std::min(next.n, next.m);
      const Ahead ahead =
          then < fields && size <= 32768 ? Ahead{in(next, then), out(next, then), size} : Ahead{};
      const Size outer = std::min(group, fields - first) * pass.outer, points = pass.n * pass.inner;
      const double *values = in(pass, first);
      if (pass.minus) {
        subtract(values, values + pass.minus * fields * pass.outer * points, end - room,
                 outer * points);
        values = end - room;
      }
      run(pass, matrices + pass.matrix, values, out(pass, first), outer, ahead);
    }
  }
}
