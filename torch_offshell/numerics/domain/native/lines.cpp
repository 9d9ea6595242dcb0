// Matrices applied along the axes of fields, one field at a time while it is in the cache.
// It knows nothing of Fourier series: passes.py supplies the matrices and says what to do.
//
// As it stands, it does any pass. Compiled again with the FORM of one pass, it does only that, in
// about half the time and with the same bits.
#include <cstdint>
#include <cstdlib>
#include <utility>

using Size = std::int64_t;

// A vector has so many LANES, and four times so many ROWS of sums fill most of the registers.
#if defined(__AVX512F__)
constexpr int LANES = 8, ROWS = 6;
#elif defined(__AVX__)
constexpr int LANES = 4, ROWS = 3;
#else
constexpr int LANES = 2, ROWS = 3;
#endif
constexpr int LONGEST = 128;  // As in passes.py.

// Where a pass finds or leaves a field's lines. `block` counts blocks of all the fields, except
// that -1 and -2 are scratch fields. The lines begin at `start`, a `step` apart, and have `length`
// values. `places` points into the table, at groups of four positions in a line.
struct Lines {
  Size block, start, step, length, places;
};

// Four matrices of so many `rows` and `depth` columns, interleaved. Each reads one of a group of
// places, or if the pass `folds` one of the group's four signed sums. If it `swaps`, neighbouring
// matrices exchange those. They write likewise, if it `unfolds`. One that `fetches` asks for the
// next lines while it computes.
struct Form {
  Size rows, depth, folds, swaps, unfolds, centres, subtracts, adds, fetches;
};

// There are so many `lines`, each beside `columns` - 1 others, or with no columns each contiguous.
// The block that is subtracted lies `minus` further on. `own` is 0, or code for this form alone.
struct Pass {
  Lines from, to;
  Form form;
  Size matrix, lines, columns, minus, own;
};

#ifdef FORM
constexpr Form KNOWN{FORM};
constexpr bool IS_SHORT = KNOWN.rows * KNOWN.depth <= 64;  // Its line fits in the registers.
#define FORM_OF(pass) KNOWN
#else
constexpr bool IS_SHORT = false;
#define FORM_OF(pass) (pass).form
#endif
template <int W>
struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * W), aligned(8), may_alias));
};
#define AT(pointer) (*(typename Lanes<W>::Vector *)(pointer))
#define HALF(pointer) (*(typename Lanes<W / 2>::Vector *)(pointer))
#define EACH(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < count; ++i)
#define FETCH(pointer) __builtin_prefetch(pointer, 0, 2)
#define INLINE __attribute__((always_inline))
static const double INDICES[] = {0, 1, 2, 3, 4, 5, 6, 7};

constexpr Size least(Size a, Size b) { return a < b ? a : b; }

// Counts up to `stop`, without a loop if the line is short.
template <class Body>
INLINE static inline void count(Size stop, Size step, Body body) {
  if constexpr (IS_SHORT) {
    _Pragma("GCC unroll 64") for (Size i = 0; i < stop; i += step) body(i);
  } else {
    for (Size i = 0; i < stop; i += step) body(i);
  }
}

template <class Vector>
static inline void fold(Vector &a, Vector &b) {
  const Vector sum = a + b;
  b = a - b, a = sum;
}

template <class Vector>
static inline void fold(Vector *v) {
  fold(v[0], v[1]), fold(v[2], v[3]), fold(v[0], v[2]), fold(v[1], v[3]);
}

// A pass over a few fields, with `minus` as a distance.
struct Work {
  const Pass &pass;
  const double *matrix;
  const Size *reads, *writes;
  Size minus;
  const double *const *in;
  double *const *out;
  Size fields;
};

// Transforms W lines, R rows at a time. `read` gets the number of a place, and `write` that of the
// first of four.
template <int R, int W, class Read, class Write>
INLINE static inline void strip(const Form &form, const double *matrices,
                                typename Lanes<W>::Vector centre, Read read, Write write) {
  using Vector = typename Lanes<W>::Vector;
  const Size rows = form.rows, depth = form.depth;
#ifdef FORM
  Vector folded[4 * KNOWN.depth];
  asm("" : "+r"(matrices));  // Else the compiler copies them all to the stack, widened.
#else
  Vector folded[4 * LONGEST];
#endif
  count(4 * depth, 4, [&](Size k) INLINE {
    Vector v[4];
    EACH(i, 4) v[i] = read(k + i);
    if (form.centres) EACH(i, 4) v[i] -= centre;
    if (form.folds) fold(v);
    EACH(i, 4) folded[k + (i ^ form.swaps)] = v[i];
  });
  count(rows, R, [&](Size row) INLINE {
    Vector sums[4 * R] = {};
    count(4 * depth, 4, [&](Size k) INLINE {
      EACH(i, 4) {
        const Vector value = folded[k + i];
        EACH(r, R) sums[4 * r + i] += matrices[k * rows + 4 * (row + r) + i] * value;
      }
    });
    EACH(r, R) {
      if (row + r == rows) break;
      Vector v[4];
      EACH(i, 4) v[i] = sums[4 * r + i];
      if (form.unfolds) fold(v);
      write(4 * (row + r), v);
    }
  });
}

// Transforms so many strips of W neighbouring lines. Only the lanes from `fresh` on are added.
template <int R, int W>
static void strips(const Work &work, const double *in, double *out, Size total, Size fresh) {
  using Vector = typename Lanes<W>::Vector;
  const Form form = FORM_OF(work.pass);
  const double *const matrix = work.matrix;
  const Size *const reads = work.reads, *const writes = work.writes, minus = work.minus;
  const bool is_last = work.pass.lines == 1;
  const Size ahead = is_last ? 16 : work.pass.from.step, further = is_last ? 16 : work.pass.to.step;
  const auto is_new = AT(INDICES) >= double(fresh);
  for (; total; --total, in += W, out += W) {
    const auto at = [&](Size place) INLINE -> Vector {
      if (form.fetches) FETCH(in + place + ahead);
      if (form.fetches && form.subtracts) FETCH(in + minus + place + ahead);
      return form.subtracts ? AT(in + place) - AT(in + minus + place) : AT(in + place);
    };
    const auto write = [&](Size first, Vector *v) INLINE {
      double *places[4];
      EACH(i, 4) places[i] = out + writes[first + i];
      // A group may name a place twice, so all four are read before one is written.
      if (form.adds) EACH(i, 4) v[i] = AT(places[i]) + (is_new ? v[i] : Vector{});
      EACH(i, 4) AT(places[i]) = v[i];
      if (form.fetches) EACH(i, 4) FETCH(places[i] + further);
    };
    const auto read = [&](Size i) INLINE { return at(reads[i]); };
    strip<R, W>(form, matrix, form.centres ? at(0) : Vector{}, read, write);
  }
}

using Strips = void (*)(const Work &, const double *, double *, Size, Size);

// Lines that lie across the memory, in `whole` strips of a `width`, and then one that is `last`
// wide and ends at the last column.
static void across(const Work &work, Strips whole, Size width, Strips end, Size last) {
  const Size columns = work.pass.columns, rest = columns % width;
  for (Size f = 0; f < work.fields; ++f)
    for (Size line = 0; line < work.pass.lines; ++line) {
      const double *const in = work.in[f] + line * work.pass.from.step;
      double *const out = work.out[f] + line * work.pass.to.step;
      whole(work, in, out, columns / width, 0);
      if (rest) end(work, in + columns - last, out + columns - last, 1, last - rest);
    }
}

constexpr Size width_for(Size columns, Size width = LANES) {
  return width > columns ? width_for(columns, width / 2) : width;
}

constexpr Size last_for(Size columns, Size last = 1) {
  return last < columns % width_for(columns) ? last_for(columns, 2 * last) : last;
}

// Shares so many rows out evenly.
constexpr Size rows_at_a_time(Size rows) {
  return IS_SHORT ? 1 : (rows - 1) / ((rows + ROWS - 1) / ROWS) + 1;
}

// Transposes W / 2 vectors within each half of their lanes, by exchanging ever larger blocks.
template <int W, int BLOCK = 1, int... I>
static inline void transpose(typename Lanes<W>::Vector *rows,
                             std::integer_sequence<int, I...> lanes) {
  if constexpr (BLOCK < W / 2) {
    EACH(r, W / 2) {
      if (r & BLOCK) continue;
      const auto a = rows[r], b = rows[r + BLOCK];
      rows[r] = typename Lanes<W>::Vector{(I & BLOCK ? b[I ^ BLOCK] : a[I])...};
      rows[r + BLOCK] = typename Lanes<W>::Vector{(I & BLOCK ? b[I] : a[I ^ BLOCK])...};
    }
    transpose<W, 2 * BLOCK>(rows, lanes);
  }
}

template <int W, int... I>
static inline auto joined(const double *low, const double *high, std::integer_sequence<int, I...>) {
#if __has_builtin(__builtin_shufflevector)
  return typename Lanes<W>::Vector(__builtin_shufflevector(HALF(low), HALF(high), I...));
#else
  return typename Lanes<W>::Vector{(I < W / 2 ? low[I] : high[I - W / 2])...};
#endif
}

template <int W, int FROM, int... I>
static inline auto half_of(typename Lanes<W>::Vector whole, std::integer_sequence<int, I...>) {
  return typename Lanes<W / 2>::Vector{whole[FROM + I]...};
}

// Lines that lie along the memory, of n values that give m. W of them are transposed into a strip,
// which `transform` takes from one array to another, and back.
template <int W, class Transform>
INLINE static inline void along(const Work &work, Size n, Size m, Transform transform) {
  using Vector = typename Lanes<W>::Vector;
  constexpr int H = W / 2;
  constexpr auto lanes = std::make_integer_sequence<int, W>();
  constexpr auto half = std::make_integer_sequence<int, H>();
  const Form form = FORM_OF(work.pass);
  const Size lines = work.pass.lines, total = work.fields * lines, minus = work.minus;
  const Size from_step = work.pass.from.step, to_step = work.pass.to.step;
  for (Size first = 0, f = 0, line = 0; first < total; first += W) {
    const double *in[W];
    double *out[W];
    EACH(r, W) {  // The last line stands in for any that are missing.
      in[r] = work.in[f] + line * from_step, out[r] = work.out[f] + line * to_step;
      if (first + r + 1 < total && ++line == lines) line = 0, ++f;
    }
    Vector source[LONGEST], result[LONGEST];
    count(n, H, [&](Size k) INLINE {
      const Size at = least(k, n - H);
      Vector rows[H];
      EACH(r, H) rows[r] = joined<W>(in[r] + at, in[r + H] + at, lanes);
      if (form.subtracts)
        EACH(r, H) rows[r] -= joined<W>(in[r] + minus + at, in[r + H] + minus + at, lanes);
      if (form.fetches) EACH(r, H) FETCH(in[0] + W * (from_step + k + r));
      if (form.fetches && form.subtracts) EACH(r, H) FETCH(in[0] + minus + W * (from_step + k + r));
      transpose<W>(rows, lanes);
      EACH(r, H) source[at + r] = rows[r];
    });
    transform(source, result);
    count(m, H, [&](Size k) INLINE {
      const Size at = least(k, m - H);
      Vector rows[H];
      EACH(r, H) rows[r] = form.adds && at + r < k ? Vector{} : result[at + r];
      transpose<W>(rows, lanes);
      if (form.fetches) EACH(r, H) FETCH(out[0] + W * (to_step + k + r));
      if (form.adds) EACH(r, H) rows[r] += joined<W>(out[r] + at, out[r + H] + at, lanes);
      EACH(r, H) {
        HALF(out[r] + at) = half_of<W, 0>(rows[r], half);
        HALF(out[r + H] + at) = half_of<W, H>(rows[r], half);
      }
    });
  }
}

#if defined(FORM) && defined(COLUMNS)

extern "C" void own_pass(const Work &work) {
  constexpr Size R = rows_at_a_time(KNOWN.rows), W = width_for(COLUMNS);
  constexpr Size LAST = COLUMNS % W ? last_for(COLUMNS) : W;
  across(work, strips<R, W>, W, strips<R, LAST>, LAST);
}

#elif defined(FORM)

extern "C" void own_pass(const Work &work) {
  constexpr Size lengths[] = {LENGTHS}, W = width_for(2 * least(lengths[0], lengths[1]));
  using Vector = Lanes<W>::Vector;
  static constexpr Size reads[] = {READS}, writes[] = {WRITES};
  const double *const matrix = work.matrix;
  along<W>(work, lengths[0], lengths[1], [&](const Vector *source, Vector *result) INLINE {
    const auto read = [&](Size i) INLINE { return source[reads[i]]; };
    const auto write = [&](Size first, Vector *v) INLINE {
      EACH(i, 4) result[writes[first + i]] = v[i];
    };
    strip<rows_at_a_time(KNOWN.rows), W>(KNOWN, matrix, source[0], read, write);
  });
}

#else

template <int W, int... R>
static Strips strips_for(Size rows, std::integer_sequence<int, R...>) {
  static const Strips each[] = {strips<R + 1, W>...};
  return each[rows_at_a_time(rows) - 1];
}

template <int W = LANES>
static Strips strips_for(Size rows, Size width) {
  if constexpr (W > 1) {
    if (width < W) return strips_for<W / 2>(rows, width);
  }
  if constexpr (W < LANES) return strips<2, W>;  // It is seldom needed, and each costs compiling.
  else return strips_for<W>(rows, std::make_integer_sequence<int, ROWS>());
}

template <int W = LANES>
static void any_along(const Work &work) {
  using Vector = typename Lanes<W>::Vector;
  Pass pass = work.pass;
  if constexpr (W > 2) {
    if (2 * least(pass.from.length, pass.to.length) < W) return any_along<W / 2>(work);
  }
  pass.form.subtracts = pass.form.adds = pass.form.fetches = false;
  Size reads[4 * LONGEST], writes[4 * LONGEST];
  for (Size i = 0; i < 4 * pass.form.depth; ++i) reads[i] = work.reads[i] * W;
  for (Size i = 0; i < 4 * pass.form.rows; ++i) writes[i] = work.writes[i] * W;
  const Work inner{pass, work.matrix, reads, writes};
  const Strips transform = strips_for(pass.form.rows, W);
  along<W>(work, pass.from.length, pass.to.length, [&](const Vector *source, Vector *result) {
    transform(inner, (const double *)source, (double *)result, 1, 0);
  });
}

static void any_pass(const Work &work) {
  const Size rows = work.pass.form.rows, columns = work.pass.columns;
  if (!columns) return any_along(work);
  const Size width = width_for(columns), last = last_for(columns);
  across(work, strips_for(rows, width), width, strips_for(rows, last), last);
}

// The table begins with this, and goes on with the passes and then the places.
struct Header {
  Size passes, source_size, target_size, scratch_size, largest;
};

// Each thread's two scratch fields.
struct Scratch {
  double *values = nullptr;
  Size size = 0;
  ~Scratch() { std::free(values); }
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
  const Size largest = header.largest;
  const Size group = largest > 2048 ? 1 : least(2048 / largest, MOST);  // Small fields go together.
  const Size room = (header.scratch_size + 7) / 8 * 8;

  const auto run = [&](Size first) {
    static thread_local Scratch scratch;
    if (scratch.size < 2 * group * room) {
      std::free(scratch.values);
      scratch.values = (double *)std::aligned_alloc(64, 8 * (scratch.size = 2 * group * room));
    }
    const auto spare = [&, values = scratch.values](Size block, Size field) {
      return values + (~block * group + field - first) * room;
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
    const Size count = least(group, fields - first);
    for (const Pass *pass = passes; pass < passes + header.passes; ++pass) {
      const double *sources[MOST];
      double *targets[MOST];
      for (Size f = 0; f < count; ++f) {
        sources[f] = in(pass->from.block, first + f) + pass->from.start;
        targets[f] = out(pass->to.block, first + f) + pass->to.start;
      }
      const Work work{*pass,
                      matrices + pass->matrix,
                      table + pass->from.places,
                      table + pass->to.places,
                      pass->minus * fields * header.source_size,
                      sources,
                      targets,
                      count};
      (pass->own ? (void (*)(const Work &))pass->own : any_pass)(work);
    }
  };
  if (threads == 1 || fields * largest <= 32768) {
    for (Size first = 0; first < fields; first += group) run(first);
    return;
  }
#pragma omp parallel for num_threads(threads)
  for (Size first = 0; first < fields; first += group) run(first);
}

#endif
