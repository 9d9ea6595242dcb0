// Runs a list of pointwise operations on strided arrays. tape.py writes the list.
#include <cstdint>

using Word = std::int64_t;

// An entry is: its code, its rank, four addresses, and for each dimension a count and four strides.
template <class Result, class Third, class Function>
static void loop(const Word* dim, Word rank, Result* out, const double* a, const double* b,
                 const Third* c, Function f) {
  const Word n = dim[0], so = dim[1], sa = dim[2], sb = dim[3], sc = dim[4];
  if (rank > 1) {
    for (Word i = 0; i < n; ++i)
      loop(dim + 5, rank - 1, out + i * so, a + i * sa, b + i * sb, c + i * sc, f);
  } else if (so == 1 && sa == 1 && sb == 1 && sc == 0) {
#pragma omp simd
    for (Word i = 0; i < n; ++i) out[i] = f(a[i], b[i], *c);
  } else if (so == 1 && sa == 1 && sb == 0 && sc == 0) {
#pragma omp simd
    for (Word i = 0; i < n; ++i) out[i] = f(a[i], *b, *c);
  } else {
    for (Word i = 0; i < n; ++i) out[i * so] = f(a[i * sa], b[i * sb], c[i * sc]);
  }
}

#define CASE(code, Result, value)                                                          \
  case code:                                                                               \
    loop(at + 6, at[1], (Result*)at[2], (double*)at[3], (double*)at[4], (bool*)at[5],      \
         [](double a, double b, bool c) { return value; });                                \
    break;

extern "C" void run(const Word* at) {
  for (; at[0] >= 0; at += 6 + 5 * at[1]) {
    switch (at[0]) {
      CASE(0, double, a)
      CASE(1, double, a + b)
      CASE(2, double, a - b)
      CASE(3, double, a * b)
      CASE(4, double, a / b)
      CASE(5, double, -a)
      CASE(6, double, __builtin_fabs(a))
      CASE(7, double, a < b || b != b ? b : a)
      CASE(8, double, a > b || b != b ? b : a)
      CASE(9, double, c ? a : b)
      CASE(10, bool, a == b)
      CASE(11, bool, a != b)
      CASE(12, bool, a < b)
      CASE(13, bool, a > b)
    }
  }
}
