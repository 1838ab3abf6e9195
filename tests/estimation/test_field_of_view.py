"""Fields and regions, against Matplotlib's polygons and against counting."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from primex.estimation.field_of_view import FieldOfView, Region, margins_in_any


@given(st.integers(0, 10**6))
def test_a_region_holds_what_its_polygon_does(seed):
    random = np.random.default_rng(seed)
    corners = random.uniform(1, 5, 7) * np.exp(1j * math.tau * (np.arange(7) + random.random(7)) / 7)
    region = Region(np.column_stack([corners.real, corners.imag]))
    places = random.uniform(-5, 5, (4000, 2))
    margins = region.margins(places)
    np.testing.assert_array_equal(margins > 0, Path(region.corners).contains_points(places))
    assert region.area == pytest.approx(100 * (margins > 0).mean(), abs=3.5)
    edge = np.linspace(corners, np.roll(corners, 1), 500).ravel()
    np.testing.assert_allclose(
        abs(margins[:20]), abs(places[:20] @ [[1], [1j]] - edge).min(axis=1), atol=0.011
    )
    assert not region.crosses_itself()


@given(st.floats(-6, 6), st.floats(0.1, math.tau))
def test_a_sector_holds_its_share_of_the_circle_about_its_heading(heading, width):
    field = FieldOfView((3.0, 4.0, 0.0), 5.0, heading, width)
    offsets = np.random.default_rng(0).uniform(-5, 5, (4000, 2))
    is_ahead = abs(np.angle(offsets @ [1, 1j] * np.exp(-1j * heading))) <= width / 2
    is_inside = field.contains(np.add(offsets, (3, 4)))
    np.testing.assert_array_equal(is_inside, is_ahead & (np.hypot(*offsets.T) <= 5))
    assert field.volume(2) == pytest.approx(100 * is_inside.mean(), abs=3)
    other = FieldOfView((0.0, 0.0, 1.0), 2.0)
    best = np.maximum(field.margins(offsets), other.margins(offsets))
    np.testing.assert_allclose(margins_in_any([field, other], offsets), best)
