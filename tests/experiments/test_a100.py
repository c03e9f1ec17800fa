"""The reader of optimised programs, on which `make gpu-check` rests."""

from experiments.gpu.a100 import Cost, Program

TEXT = """
%inner (p: (s32[], u32[8])) -> (s32[], u32[8]) {
  %p = (s32[], u32[8]{0}) parameter(0)
  %state = u32[8]{0} get-tuple-element(%p), index=1
  %copy.1 = u32[8]{0} copy(%state)
}

%test (p: (s32[], u32[8])) -> pred[] {
  ROOT %compare_fusion = pred[] fusion(), kind=kLoop, calls=%fused
}

%sweep (p: (s32[], u32[8])) -> (s32[], u32[8]) {
  %p = (s32[], u32[8]{0}, /*index=2*/f32[100,4]{1,0}) parameter(0)
  %state = u32[8]{0} get-tuple-element(%p), index=1
  %rows = f32[100,4]{1,0} get-tuple-element(%p), index=2
  %both = (u8[8]{0}, f32[4]{0}) fusion(%state), kind=kLoop, calls=%fused
  %row = f32[4]{0} get-tuple-element(%both), index=1
  %loop_dynamic_update_slice_fusion = f32[100,4]{1,0} fusion(%rows, %row), kind=kLoop, calls=%fused
  %a = () while(%p), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  %b = () while(%p), condition=%test, body=%inner
}

ENTRY %main () -> () {
  %c = () while(), condition=%test, body=%sweep, backend_config={"known_trip_count":{"n":"100"}}
}
"""


def test_a_turn_counts_its_kernels_copies_and_inner_loops():
    program = Program(TEXT)
    assert program.loop(3) == Cost(launches=1, copies=(32,), moved=64)
    moved = (32 + 8 + 16) + 16 + 4 * 64 + 1
    assert program.loop(100) == Cost(launches=7, copies=(32,) * 4, moved=moved, waits=1)
    assert program.loop(7) is None
