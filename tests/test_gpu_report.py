"""How `make gpu-compile` counts launches and judges memory, which needs no compiler."""

import runpy

from support import ROOT

REPORT = runpy.run_path(str(ROOT / "benchmarks" / "gpu" / "report.py"))
PROGRAM = """
%inner (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %m = f32[4]{0} multiply(%p, %p)
}

%body (t: (s32[], f32[4])) -> (s32[], f32[4]) {
  %t = (s32[], f32[4]{0}) parameter(0)
  %x = f32[4]{0} get-tuple-element(%t), index=1
  %f = (s32[], f32[4]{0}) fusion(%x), kind=kLoop, calls=%inner
  ROOT %c = f32[4]{0} copy(%x)
}

ENTRY %main (a: f32[4]) -> f32[4] {
  %a = f32[4]{0} parameter(0)
  %w = (s32[], f32[4]{0}) while(%a), body=%body, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %t = c64[4]{0} fft(%w), fft_type=FFT
}
"""


def test_a_loop_counts_its_kernels_at_every_step():
    assert REPORT["launches"](PROGRAM) == 7 * 2 + 1


def test_memory_must_be_reckoned_within_a_factor_of_two_and_never_too_low():
    rows = [REPORT["Figures"](f"{x}", 1, 50, 100, x) for x in (99, 100, 200, 201, None)]
    assert [fault.split(":")[0] for fault in REPORT["faults"](rows)] == ["99", "201"]
