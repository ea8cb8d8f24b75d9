"""The reader behind the GPU plans, on a program whose figures can be counted by eye."""

from experiments import hlo

PROGRAM = """
%row_times_two (whole: f64[100,8], at: s32[]) -> f64[100,8] {
  %whole = f64[100,8]{1,0} parameter(0)
  %at = s32[] parameter(1)
  %row = f64[1,8]{1,0} dynamic-slice(%whole, %at, %at), dynamic_slice_sizes={1,8}
  %doubled = f64[1,8]{1,0} add(%row, %row)
  ROOT %updated = f64[100,8]{1,0} dynamic-update-slice(%whole, %doubled, %at, %at)
}

%pass (carry: (f64[100,8], s32[])) -> (f64[100,8], s32[]) {
  %carry = (f64[100,8]{1,0}, s32[]) parameter(0)
  %array = f64[100,8]{1,0} get-tuple-element(%carry), index=0
  %count = s32[] get-tuple-element(%carry), index=1
  %kernel = f64[100,8]{1,0} fusion(%array, %count), kind=kLoop, calls=%row_times_two, metadata={op_name="%x"}
  ROOT %next = (f64[100,8]{1,0}, s32[]) tuple(%kernel, %count)
}

ENTRY %main (start: (f64[100,8], s32[]), flags: pred[16]) -> pred[16] {
  %start = (f64[100,8]{1,0}, s32[]) parameter(0)
  %flags = pred[16]{0} parameter(1)
  %fixed = (f64[100,8]{1,0}, s32[]) while(%start), body=%pass, backend_config={"known_trip_count":{"n":"100"}}
  %open = (f64[100,8]{1,0}, s32[]) while(%fixed), body=%pass
  ROOT %result = pred[16]{0} not(%flags)
}
"""

BRANCHES = """
%once (x: f64[10]) -> f64[10] {
  %x = f64[10]{0} parameter(0)
  ROOT %negated = f64[10]{0} negate(%x)
}

%twice (x: f64[10]) -> f64[10] {
  %x = f64[10]{0} parameter(0)
  %negated = f64[10]{0} negate(%x)
  ROOT %again = f64[10]{0} negate(%negated)
}

ENTRY %main (side: s32[], x: f64[10]) -> f64[10] {
  %side = s32[] parameter(0)
  %x = f64[10]{0} parameter(1)
  ROOT %result = f64[10]{0} conditional(%side, %x, %x), branch_computations={%twice, %once}
}
"""


def test_both_sides_of_a_branch_are_counted():
    assert hlo.work(BRANCHES) == hlo.Work(fewest=1, most=2, moved=160, most_moved=320)


def test_a_loop_over_rows_moves_only_those_rows():
    one_pass = 64 + 4 + 64  # a row and its place are read, and the row is written
    size = 101 * one_pass + 32
    assert hlo.work(PROGRAM) == hlo.Work(fewest=102, most=102, open_loops=1, innermost=1, moved=size, most_moved=size)
