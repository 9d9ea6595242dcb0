// Runs a list of pointwise operations on strided arrays, and of calls. tape.py writes the list.
#include <cstdint>

using Word = std::int64_t;

// An entry is: its code, its rank, four addresses, and for each dimension a count and four strides.
template <class Result, class Third, class Function>
__attribute__((noinline)) static void loop(const Word* dim, Word rank, Result* out, const double* a,
                                           const double* b, const Third* c, Function f) {
  const Word n = dim[0], so = dim[1], sa = dim[2], sb = dim[3], sc = dim[4];
  if (rank > 1) {
    for (Word i = 0; i < n; ++i)
      loop(dim + 5, rank - 1, out + i * so, a + i * sa, b + i * sb, c + i * sc, f);
  } else if (so == 0) {  // A reduction, whose second operand is its result.
    double sofar = *b;
    Word i = 0;
    if (sa == 1 && n >= 64) {  // It is an extremum, so the order does not matter.
      double lanes[32];
      for (double& lane : lanes) lane = sofar;
      for (; i + 32 <= n; i += 32) {
#pragma omp simd
        for (int l = 0; l < 32; ++l) lanes[l] = f(a[i + l], lanes[l], *c);
      }
      for (double lane : lanes) sofar = f(lane, sofar, *c);
    }
    for (; i < n; ++i) sofar = f(a[i * sa], sofar, *c);
    *out = sofar;
  } else if (so == 1 && sa == 1 && sb == 1 && sc <= 1) {
    if (sc) {
#pragma omp simd
      for (Word i = 0; i < n; ++i) out[i] = f(a[i], b[i], c[i]);
    } else {
#pragma omp simd
      for (Word i = 0; i < n; ++i) out[i] = f(a[i], b[i], *c);
    }
  } else if (so == 1 && sa == 1 && sb == 0 && sc <= 1) {
    if (sc) {
#pragma omp simd
      for (Word i = 0; i < n; ++i) out[i] = f(a[i], *b, c[i]);
    } else {
#pragma omp simd
      for (Word i = 0; i < n; ++i) out[i] = f(a[i], *b, *c);
    }
  } else if (so == 1 && sa == 0 && sb == 0 && sc == 0) {
    const Result value = f(*a, *b, *c);
#pragma omp simd
    for (Word i = 0; i < n; ++i) out[i] = value;
  } else {
    for (Word i = 0; i < n; ++i) out[i * so] = f(a[i * sa], b[i * sb], c[i * sc]);
  }
}

#define CASE(code, Result, Third, value)                                               \
  case code:                                                                           \
    loop(at + 6, at[1], (Result*)at[2], (double*)at[3], (double*)at[4], (Third*)at[5], \
         [](double a, double b, Third c) { return value; });                           \
    break;

extern "C" void run(const Word* at) {
  for (; at[0] >= 0; at += at[0] ? 6 + 5 * at[1] : 3 + at[1]) {
    switch (at[0]) {
      case 0:  // A call is: its code, the length of its table, the function, and the table.
        ((void (*)(const Word*))at[2])(at + 3);
        break;
      CASE(1, double, double, a)
      CASE(2, double, double, a + b)
      CASE(3, double, double, a - b)
      CASE(4, double, double, a * b)
      CASE(5, double, double, a / b)
      CASE(6, double, double, -a)
      CASE(7, double, double, __builtin_fabs(a))
      CASE(8, double, double, (a < b) | (b != b) ? b : a)
      CASE(9, double, double, (a > b) | (b != b) ? b : a)
      CASE(10, double, double, __builtin_fma(a, b, c))
      CASE(11, double, bool, c ? a : b)
      CASE(12, bool, double, a == b)
      CASE(13, bool, double, a != b)
      CASE(14, bool, double, a < b)
      CASE(15, bool, double, a <= b)
    }
  }
}
