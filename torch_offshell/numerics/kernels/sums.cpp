// Sums of products along the last dimension of strided arrays. sums.py writes the table.
#include <cstdint>

using Word = std::int64_t;

// Σ a b, in 32 interleaved partial sums that are then added in pairs.
static double dot(Word n, const double* a, Word sa, const double* b, Word sb) {
  double lanes[32] = {};
  Word i = 0;
  if (sa == 1 && sb == 1) {
    for (; i + 32 <= n; i += 32) {
#pragma GCC unroll 32
      for (int l = 0; l < 32; ++l) lanes[l] += a[i + l] * b[i + l];
    }
  } else if (sa == 1 && sb == 0) {
    for (const double factor = *b; i + 32 <= n; i += 32) {
#pragma GCC unroll 32
      for (int l = 0; l < 32; ++l) lanes[l] += a[i + l] * factor;
    }
  }
  for (; i < n; ++i) lanes[i % 32] += a[i * sa] * b[i * sb];
  for (int width = 16; width; width /= 2)
    for (int l = 0; l < width; ++l) lanes[l] += lanes[l + width];
  return lanes[0];
}

// The table goes on with the `rank` counts, and as many strides of each array.
struct Header {
  double* out;
  const double *a, *b;
  Word divisor, takes_root, rank, threads;
};

extern "C" void row_sums(const Header& h) {
  const Word *const counts = (const Word*)(&h + 1), *const sa = counts + h.rank, *const sb = sa + h.rank;
  const Word last = h.rank - 1;
  Word rows = 1;
  for (Word dim = 0; dim < last; ++dim) rows *= counts[dim];
  const auto run = [&](Word row) {
    const double *a = h.a, *b = h.b;
    for (Word dim = last - 1, rest = row; dim >= 0; rest /= counts[dim--])
      a += rest % counts[dim] * sa[dim], b += rest % counts[dim] * sb[dim];
    const double sum = dot(counts[last], a, sa[last], b, sb[last]) / h.divisor;
    h.out[row] = h.takes_root ? __builtin_sqrt(sum) : sum;
  };
  if (h.threads == 1 || rows * counts[last] < 100000) {
    for (Word row = 0; row < rows; ++row) run(row);
    return;
  }
#pragma omp parallel for num_threads(h.threads)
  for (Word row = 0; row < rows; ++row) run(row);
}
