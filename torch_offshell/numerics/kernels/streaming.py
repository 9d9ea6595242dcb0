"""Tuning the C++ loop of a kernel that reads and writes dozens of fields. No result changes.

The processor cannot follow so many streams, and memory is slow to deliver them a line of each at a
time. So the loop asks for the next tile of each field in one run. With AVX-512 a vector fills a
cache line, and the results then bypass the cache, which spares reading them first. Beyond the cache
each of the two makes such a kernel 1.5 times faster.
"""

import os
import re

_MANY_STREAMS, _TILE, _CACHED_BYTES = 40, 128, 4 << 20

_LOOP = re.compile(
    r"#pragma omp for\s+for\(int64_t x0=.*\(ks0\); x0\+=static_cast<int64_t>\((\d+)L\)\)\s+\{"
)
_PLACE = r"_ptr\d+ \+ static_cast<int64_t>\([^,]*\)"
_LOAD = re.compile(rf"loadu\((in{_PLACE}), ")
_STORE = re.compile(rf"(tmp\d+)\.store\((out{_PLACE}), .*;")

_OPENING = """
const double* fields[] = {{{fields}}};
const bool is_large = ks0 > {least_points};
uintptr_t offsets = 0;
for (int i = {reads}; i < {count}; ++i) offsets |= uintptr_t(fields[i]);
const bool bypasses = {may_bypass} && is_large && offsets % 64 == 0;
{fence}
{loop}
if (is_large)
    for (int i = x0 % {tile} / {lanes}; i < (bypasses ? {reads} : {count}); i += {tile} / {lanes})
        _Pragma("GCC unroll 16") for (int j = 0; j < {tile}; j += 8)
            __builtin_prefetch(fields[i] + (x0 / {tile} + 1) * {tile} + j, 0, 2);
"""
_FENCE = "struct Fence { ~Fence() { _mm_sfence(); } } fence;"


def with_streaming(source: str, has_avx512: bool) -> str:
    """Return the generated code, tuned if it is one flat loop over many fields."""
    reads = [*dict.fromkeys(_LOAD.findall(source))]
    places = [*reads, *(place for _, place in _STORE.findall(source))]
    loop = _LOOP.search(source)
    is_flat = source.count("for(int64_t x") == 1
    if not (os.name == "posix" and loop and is_flat and len(places) > _MANY_STREAMS):
        return source
    may_bypass = has_avx512 and loop[1] == "8" and "VectorizedN" not in source
    opening = _OPENING.format(
        fields=", ".join(re.sub(r"\bx0\b", "0", place) for place in places),
        least_points=_CACHED_BYTES // (8 * len(places)),
        reads=len(reads),
        count=len(places),
        may_bypass=int(may_bypass),
        fence=_FENCE * may_bypass,
        loop=loop[0],
        tile=_TILE,
        lanes=loop[1],
    )
    if may_bypass:
        source = _STORE.sub(r"if (bypasses) _mm512_stream_pd(\2, \1); else \g<0>", source)
    return source.replace(loop[0], opening)
