// Matrices applied along the axes of fields, one field at a time while it is in the cache.
// It knows nothing of Fourier series: passes.py supplies the matrices and says what to do.

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>
#include <vector>

using Size = std::int64_t;

// A vector has so many LANES, and twice so many ROWS of sums fill most of the registers.
#if defined(__AVX512F__)
constexpr int LANES = 8, ROWS = 12;
#elif defined(__AVX__)
constexpr int LANES = 4, ROWS = 5;
#else
constexpr int LANES = 2, ROWS = 5;
#endif
constexpr int LONGEST = 128;    // As in passes.py.
constexpr Size CACHED = 32768;  // Of a field up to this size, a few stay in the cache.

// Where a pass finds or leaves a field's lines. `block` counts blocks of all the fields, except
// that -1 and -2 are scratch fields. The lines begin at `start`, a `step` apart, and have `length`
// values. `places` points into the table, at pairs of positions in a line.
struct Lines {
  Size block, start, step, length, places;
};

// Two matrices of `half` rows and `depth` columns, interleaved. The first reads the first of each
// pair of places, and the second the other, or if it `folds` their sum and their difference. They
// write likewise, if it `unfolds`. There are so many `lines`, each beside `columns` - 1 others, or
// with no columns each contiguous. Unless `minus` is 0, the block that lies so many further on is
// subtracted from the source.
struct Pass {
  Lines from, to;
  Size matrix, half, depth, lines, columns, folds, unfolds, centres, adds, minus;
};

template <int W>
struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * W), aligned(8), may_alias));
};
#define AT(pointer) (*(typename Lanes<W>::Vector *)(pointer))
#define UNROLLED _Pragma("GCC unroll 24")
static const double INDICES[] = {0, 1, 2, 3, 4, 5, 6, 7};

template <class Vector>
static inline void fold(Vector &a, Vector &b) {
  const Vector sum = a + b;
  b = a - b, a = sum;
}

static inline void fetch(const double *at) {
  __builtin_prefetch(at, 0, 2), __builtin_prefetch(at + 8, 0, 2);
}

// Up to three fields of the next pass, which are fetched bit by bit while this one computes.
struct Ahead {
  const double *fields[3];
  Size done;
};

// A pass over a few fields, with `minus` as a distance.
struct Work {
  const Pass &pass;
  const double *matrix;
  const Size *reads, *writes;
  Size minus;
  bool adds;
  const double *const *in;
  double *const *out;
  Size fields;
  bool is_large;
};

// Transforms W neighbouring lines, R rows at a time. Only the lanes from `fresh` on are added.
// A SQUARE pass has R rows and columns, which spares the loops their tests.
template <int R, int W, bool SQUARE>
static void strip(const Work &work, const double *in, double *out, Size fresh, Ahead &ahead) {
  using Vector = typename Lanes<W>::Vector;
  const Size half = SQUARE ? R : work.pass.half, depth = SQUARE ? R : work.pass.depth;
  const Size minus = work.minus;
  const bool folds = work.pass.folds;
  Vector centre = {};
  if (work.pass.centres) centre = minus ? AT(in) - AT(in + minus) : AT(in);
  for (Size row = 0; row < half; row += R) {
    Vector sums[2 * R] = {};
    const double *matrix = work.matrix + 2 * row;
    const auto [one, two, three] = ahead.fields;
    const bool fetches = one && !row;
    Size done = ahead.done;
    for (Size k = 0; k < depth; ++k, matrix += 2 * half) {
      const Size *place = work.reads + 2 * k;
      if (fetches) {
        fetch(one + done);
        if (two) fetch(two + done);
        if (three) fetch(three + done);
        done += 2 * W;
      }
      if (!SQUARE && work.is_large && !row) {  // The processor cannot follow so many rows.
        const Size *write = work.writes + 2 * std::min(k, half - 1);
        UNROLLED for (int i = 0; i < 2; ++i) {
          __builtin_prefetch(in + place[i] + 16), __builtin_prefetch(out + write[i] + 8);
          if (minus) __builtin_prefetch(in + minus + place[i] + 16);
        }
      }
      Vector a = AT(in + place[0]), b = AT(in + place[1]);
      if (minus) a -= AT(in + minus + place[0]), b -= AT(in + minus + place[1]);
      a -= centre, b -= centre;
      if (folds) fold(a, b);
      UNROLLED for (int i = 0; i < 2 * R; ++i) sums[i] += matrix[i] * (i % 2 ? b : a);
    }
    ahead.done = done;
    if (work.pass.unfolds) UNROLLED for (int i = 0; i < 2 * R; i += 2) fold(sums[i], sums[i + 1]);
    const Size *place = work.writes + 2 * row, count = 2 * (half - row);
    if (work.adds) {
      const auto is_new = AT(INDICES) >= double(fresh);
      UNROLLED for (int i = 0; i < 2 * R; ++i) {
        if (i % 2 == 0 && i == count) break;
        AT(out + place[i]) += is_new ? sums[i] : Vector{};
      }
    } else {
      UNROLLED for (int i = 0; i < 2 * R; ++i) {
        if (i % 2 == 0 && i == count) break;
        AT(out + place[i]) = sums[i];
      }
    }
  }
}

// Returns the `strip` that shares so many rows out evenly.
template <int W, int... R>
static auto strip_for(const Pass &pass, std::integer_sequence<int, R...>) {
  const Size parts = (pass.half + ROWS - 1) / ROWS, rows = (pass.half - 1) / parts;
  if (parts == 1 && pass.half == pass.depth)
    return std::array{strip<R + 1, W, W == LANES>...}[rows];
  return std::array{strip<R + 1, W, false>...}[rows];
}

// Lines that lie across the memory. The last strip of a row ends at its last column.
template <int W>
static void across(const Work &work, Ahead &ahead) {
  const Pass &pass = work.pass;
  if constexpr (W > 1) {
    if (pass.columns < W) return across<W / 2>(work, ahead);
  }
  const auto transform = strip_for<W>(pass, std::make_integer_sequence<int, ROWS>());
  for (Size f = 0; f < work.fields; ++f)
    for (Size line = 0; line < pass.lines; ++line)
      for (Size column = 0; column < pass.columns; column += W) {
        const Size at = std::min(column, pass.columns - W);
        const double *in = work.in[f] + line * pass.from.step + at;
        double *out = work.out[f] + line * pass.to.step + at;
        transform(work, in, out, column - at, ahead);
      }
}

// Transposes W vectors, by exchanging ever larger blocks of lanes.
template <int W, int BLOCK = 1, int... I>
static inline void transpose(typename Lanes<W>::Vector *rows,
                             std::integer_sequence<int, I...> lanes) {
  if constexpr (BLOCK < W) {
    UNROLLED for (int r = 0; r < W; ++r) {
      if (r & BLOCK) continue;
      const auto a = rows[r], b = rows[r + BLOCK];
      rows[r] = typename Lanes<W>::Vector{(I & BLOCK ? b[I ^ BLOCK] : a[I])...};
      rows[r + BLOCK] = typename Lanes<W>::Vector{(I & BLOCK ? b[I] : a[I ^ BLOCK])...};
    }
    transpose<W, 2 * BLOCK>(rows, lanes);
  }
}

// Lines that lie along the memory. W of them are transposed into a strip, and back.
template <int W>
static void along(const Work &work, Ahead &ahead) {
  using Vector = typename Lanes<W>::Vector;
  const Pass &pass = work.pass;
  const Size n = pass.from.length, m = pass.to.length, total = work.fields * pass.lines;
  if constexpr (W > 1) {
    if (std::min(n, m) < W) return along<W / 2>(work, ahead);
  }
  const auto transform = strip_for<W>(pass, std::make_integer_sequence<int, ROWS>());
  constexpr auto lanes = std::make_integer_sequence<int, W>();
  alignas(64) double source[LONGEST * W], result[LONGEST * W];
  Size reads[2 * LONGEST], writes[LONGEST + 1];
  for (Size i = 0; i < 2 * pass.depth; ++i) reads[i] = work.reads[i] * W;
  for (Size i = 0; i < 2 * pass.half; ++i) writes[i] = work.writes[i] * W;
  const Work inner{pass, work.matrix, reads, writes};
  const Size minus = work.minus;
  const bool adds = work.adds;
  for (Size first = 0, f = 0, line = 0; first < total; first += W) {
    const double *in[W];
    double *out[W];
    const Size count = total - first;
    UNROLLED for (int r = 0; r < W; ++r) {  // The last line stands in for any that are missing.
      in[r] = work.in[f] + line * pass.from.step, out[r] = work.out[f] + line * pass.to.step;
      if (r + 1 < count && ++line == pass.lines) line = 0, ++f;
    }
    Vector rows[W];
    for (Size k = 0; k < n; k += W) {
      const Size at = std::min(k, n - W);
      UNROLLED for (int r = 0; r < W; ++r) rows[r] = AT(in[r] + at);
      if (minus) UNROLLED for (int r = 0; r < W; ++r) rows[r] -= AT(in[r] + minus + at);
      transpose<W>(rows, lanes);
      UNROLLED for (int r = 0; r < W; ++r) AT(source + (at + r) * W) = rows[r];
    }
    transform(inner, source, result, 0, ahead);
    for (Size k = 0; k < m; k += W) {
      const Size at = std::min(k, m - W);
      UNROLLED for (int r = 0; r < W; ++r) rows[r] = AT(result + (at + r) * W);
      transpose<W>(rows, lanes);
      const auto is_new = AT(INDICES) >= double(k - at);
      UNROLLED for (int r = 0; r < W; ++r) {
        if (r < count)
          AT(out[r] + at) = adds ? AT(out[r] + at) + (is_new ? rows[r] : Vector{}) : rows[r];
      }
    }
  }
}

// The table begins with this, and goes on with the passes and then the places.
struct Header {
  Size passes, source_size, target_size, scratch_size;
};

// The source's fields form a table of so many `columns`, which the target has transposed.
extern "C" void transform_lines(const Size *arguments) {
  double *const target = (double *)arguments[0];
  const double *const source = (double *)arguments[1], *const matrices = (double *)arguments[2];
  const Size *const table = (Size *)arguments[3];
  const Size fields = arguments[4], columns = arguments[5], threads = arguments[6];
  constexpr Size MOST = 64;
  const Header &header = *reinterpret_cast<const Header *>(table);
  const Pass *const passes = reinterpret_cast<const Pass *>(&header + 1);
  const Size largest = std::max({header.source_size, header.target_size, header.scratch_size});
  const Size group = std::clamp<Size>(2048 / largest, 1, MOST);  // Small fields go together.
  const Size room = (header.scratch_size + 7) / 8 * 8;

#pragma omp parallel for num_threads(threads) if (threads > 1 && fields * largest > 32768)
  for (Size first = 0; first < fields; first += group) {
    static thread_local std::vector<double> scratch;
    if (Size(scratch.size()) < 2 * group * room + 8) scratch.resize(2 * group * room + 8);
    double *const aligned = scratch.data() + (-std::uintptr_t(scratch.data()) % 64) / 8;
    const auto spare = [&](Size block, Size field) {
      return aligned + (~block * group + field - first) * room;
    };
    const auto in = [&](Size block, Size field) {
      return block < 0 ? spare(block, field)
                       : source + (block * fields + field) * header.source_size;
    };
    const auto out = [&](Size block, Size field) {
      const Size place =
          columns == 1 ? field : field % columns * (fields / columns) + field / columns;
      return block < 0 ? spare(block, field)
                       : target + (block * fields + place) * header.target_size;
    };
    for (Size i = 0; i < header.passes; ++i) {
      Size later = i + 1;  // A pass of one line is over too soon to count.
      later += later < header.passes && passes[later].lines * passes[later].columns == 1;
      const bool is_last = later == header.passes;
      const Pass &pass = passes[i], &next = passes[is_last ? 0 : later];
      const Size then = first + is_last * group, count = std::min(group, fields - first);
      Ahead ahead{};
      if (then < fields && group == 1 && largest <= CACHED) {
        const double **field = ahead.fields;
        if (next.from.block >= 0 && (is_last || next.from.block != pass.from.block))
          *field++ = in(next.from.block, then);
        if (next.minus) *field++ = in(next.from.block + next.minus, then);
        if (next.to.block >= 0 && (is_last || next.to.block != pass.to.block))
          *field++ = out(next.to.block, then);
      }
      const double *sources[MOST];
      double *targets[MOST];
      for (Size f = 0; f < count; ++f) {
        sources[f] = in(pass.from.block, first + f) + pass.from.start;
        targets[f] = out(pass.to.block, first + f) + pass.to.start;
      }
      const Work work{pass,
                      matrices + pass.matrix,
                      table + pass.from.places,
                      table + pass.to.places,
                      pass.minus * fields * header.source_size,
                      bool(pass.adds),
                      sources,
                      targets,
                      count,
                      largest > CACHED};
      (pass.columns ? across<LANES> : along<LANES>)(work, ahead);
    }
  }
}
