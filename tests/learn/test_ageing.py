import numpy as np
import pytest

from precompute_server._simulation.ageing import AgeingVehicle, Habits, Truth
from tests.learn.recovery import MODEL
from tests.support.models import table_from


def test_the_parts_of_a_vehicle_share_its_speed():
    table = table_from(MODEL)
    alike, differing = (
        np.log([list(AgeingVehicle(table, "a", truth, Habits(), s).remaining_hours().values()) for s in range(200)])
        for truth in (Truth(), Truth(vehicle_scatter=0.4))
    )
    assert np.ptp(differing - alike, axis=1) == pytest.approx(0, abs=1e-9)
    assert (differing - alike).std() == pytest.approx(0.4, rel=0.15)
