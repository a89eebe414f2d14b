from hypothesis import given, settings
from hypothesis import strategies as st

from semistruct.engines.portable.chart import plan_stages


@settings(max_examples=300)
@given(st.integers(1, 600), st.integers(0, 2), st.integers(1, 4), st.sampled_from([1, 8]))
def test_stages_cover_every_width_once_with_room_for_its_spans(size, lowest, most, lanes):
    stages = plan_stages(size, lowest, most, lanes)
    widths = [width for stage in stages for width in range(stage.low, stage.high)]
    assert widths == list(range(lowest, size))
    assert len(stages) <= most
    assert all(size - stage.low <= stage.count < size - stage.low + lanes for stage in stages)
