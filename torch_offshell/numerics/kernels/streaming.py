"""Tuning the C++ loop of a kernel that reads and writes dozens of fields. No result changes.

The processor cannot follow so many streams, and memory is slow to deliver them a line of each at a
time. So the loop asks for the next tile of each field in runs, which are spread through its
arithmetic. With AVX-512 a vector fills a cache line, and the results then bypass the cache, which
spares reading them first. Beyond the cache such a kernel is then about twice as fast.
"""

import os
import re

_MANY_STREAMS, _CACHED_BYTES = 40, 4 << 20
_TILE, _RUN = 128, 32
"""In doubles."""

_LOOP = re.compile(r"#pragma omp for\s+for\(int64_t x0=.*\(ks0\); x0\+=\S+\((\d+)L\)\)")
_PLACE = r"_ptr\d+ \+ static_cast<int64_t>\([^,]*\)"
_LOAD = re.compile(rf"loadu\((in{_PLACE}), ")
_STORE = re.compile(rf"(tmp\d+)\.store\((out{_PLACE}), [^;]*;")

_OPENING = """
const double *reads[] = {{{reads}}}, *writes[] = {{{writes}}};
uintptr_t offsets = 0;
for (auto field : writes) offsets |= uintptr_t(field);
const bool fetches_reads = ks0 > {least_points};
const bool bypasses = {may_bypass} && fetches_reads && offsets % 64 == 0;
const bool fetches_writes = fetches_reads && !bypasses;
const auto fetch = [](const double* const* fields, uint64_t x, int runs, int run, int last)
    __attribute__((always_inline)) {{
    const unsigned index = x % {tile} / {lanes} * runs + run, field = index / ({tile} / {run});
    const double* at = fields[std::min<unsigned>(field, last)] + (x / {tile} + 1) * {tile};
    _Pragma("GCC unroll 4") for (int i = 0; i < {run}; i += 8)
        __builtin_prefetch(at + index * {run} % {tile} + i, 0, 2);
}};
"""
_FENCE = "struct Fence { ~Fence() { _mm_sfence(); } } fence;\n"


def with_streaming(source: str, has_avx512: bool) -> str:
    """Return the generated code, tuned if it is one flat loop over many fields."""
    places = {
        "reads": [*dict.fromkeys(_LOAD.findall(source))],
        "writes": [place for _, place in _STORE.findall(source)],
    }
    loop, streams = _LOOP.search(source), sum(map(len, places.values()))
    is_flat = source.count("for(int64_t x") == 1 and "[&]" not in source  # No nested block.
    if not (os.name == "posix" and loop and is_flat and streams > _MANY_STREAMS):
        return source
    lines, lanes = _with_early_stores(source.splitlines()), int(loop[1])
    first, *_, last = (
        i for i, line in enumerate(lines) if _LOAD.search(line) or _STORE.search(line)
    )
    for name, fields in places.items():
        runs = -(-len(fields) * lanes // _RUN)  # In each turn of the loop.
        for run in range(runs):
            call = f" if (fetches_{name}) fetch({name}, x0, {runs}, {run}, {len(fields) - 1});"
            lines[first + (last - first) * run // runs] += call
    source = "\n".join(lines)
    if may_bypass := has_avx512 and lanes == 8 and "VectorizedN" not in source:
        source = _STORE.sub(r"if (bypasses) _mm512_stream_pd(\2, \1); else \g<0>", source)
    opening = _OPENING.format(
        **{name: re.sub(r"\bx0\b", "0", ", ".join(fields)) for name, fields in places.items()},
        least_points=_CACHED_BYTES // (8 * streams),
        may_bypass=int(may_bypass),
        tile=_TILE,
        run=_RUN,
        lanes=lanes,
    )
    return source.replace(loop[0], opening + _FENCE * may_bypass + loop[0])


def _with_early_stores(lines: list[str]) -> list[str]:
    """Store each result as soon as it is known, which frees its register and spreads the writes."""
    for store in [*filter(None, map(_STORE.search, lines))]:
        lines = [line for line in lines if line is not store.string]
        known = next(index for index, line in enumerate(lines) if f"auto {store[1]} =" in line)
        lines.insert(known + 1, store.string)
    return lines
