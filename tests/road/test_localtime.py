import numpy as np
import pytest

from detmon.road.localtime import iso, iso_texts


@pytest.mark.parametrize("zone", ["UTC", "America/Chicago", "Asia/Kathmandu", "Australia/Lord_Howe"])
def test_many_stamps_are_written_as_each_alone_through_a_year_of_clock_changes(zone):
    moments = np.arange(1_767_225_600, 1_798_761_600, 3571)
    assert iso_texts(moments, zone).astype(str).tolist() == [iso(moment, zone) for moment in moments.tolist()]
    assert not len(iso_texts(moments[:0], zone))
