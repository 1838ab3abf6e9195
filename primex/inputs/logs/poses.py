"""Where a sensor was for a reading, and which way it faced."""

import math
from typing import NamedTuple

from primex.errors import quoted
from primex.estimation.sensor import LocalAxes, Place, Sensor
from primex.inputs.logs.extra_columns import ExtraColumns
from primex.inputs.logs.places import Find, NoFix, Places, place_names
from primex.inputs.logs.row import HEADING, HEIGHT, POSITION, UNPLACED
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.units import ANGLE
from primex.networks.geodesy import Frame

POSE_COLUMNS = (*place_names("sensor_"), "sensor_heading")

# Two turns leave room for any angle in radians. A log in degrees exceeds that almost at once.
_LARGEST_ANGLE = 4 * math.pi
_NO_HEADING = math.radians(511)
"""AIS's "not available"."""


def angle_reader(table: Table, column: Column, name: str) -> Reader[float]:
    read = table.number(column, ANGLE)
    known = column.unit or table.format.angle_unit == "degrees"
    remedy = "Correct it." if known else "If it is in degrees, add --angle-unit degrees."

    def checked(cells: Cells) -> float:
        if abs(angle := read(cells)) > _LARGEST_ANGLE:
            raise BadCell(
                f"the {name} {cells[column.position]} is far beyond a full turn (2π radians). {remedy}"
            )
        return angle

    return checked


class Pose(NamedTuple):
    marks: int = 0
    position: Place = ()
    heading: float | None = None
    axes: LocalAxes | None = None
    """For a position in degrees: the heading and the angles count from its own east and level."""


NO_POSE = Pose()


class Poses:
    def __init__(self, sensor: Sensor, table: Table, find: Find, frame: Frame) -> None:
        self._sensor = sensor
        self._table = table
        self._frame = frame
        self._places: ExtraColumns[Pose] | None = None
        places = Places(table, find, frame, 3, "sensor_")
        if places.exists and sensor.needs_position:
            self._places = ExtraColumns(
                table,
                places.columns,
                "the sensor's place for each reading",
                lambda: self._place_reader(places),
                is_needed=not sensor.is_fixed,
            )
        self._heading: ExtraColumns[float] | None = None
        if sensor.has_heading and (column := find("sensor_heading")):
            sense = "counter-clockwise from +x" if table.format.bearing_from == "x" else "by the compass"
            self._heading = ExtraColumns(
                table,
                {"sensor_heading": column},
                f"the sensor's heading, {sense}",
                lambda: self._heading_reader(column),
            )
        self.give_position = self._places is not None

    def read(self, cells: Cells) -> Pose:
        pose = (self._places and self._places.read(cells)) or NO_POSE
        heading = self._heading.read(cells) if self._heading else None
        return pose if heading is None else pose._replace(marks=pose.marks | HEADING, heading=heading)

    def _heading_reader(self, column: Column) -> Reader[float | None]:
        read = angle_reader(self._table, column, "sensor_heading")
        bearing_from = self._table.format.bearing_from

        def heading_of(cells: Cells) -> float | None:
            if math.isnan(heading := read(cells)) or math.isclose(heading, _NO_HEADING):
                return None
            if bearing_from == "north" and "bearing" in self._sensor.model.angles:
                self._table.warn_once(
                    "with --bearing-from north, bearings count from north and not from sensor_heading. "
                    "If yours run clockwise from the heading, give --bearing-from heading."
                )
            return heading if bearing_from == "x" else math.pi / 2 - heading

        return heading_of

    def _place_reader(self, places: Places) -> Reader[Pose | None]:
        places.require(2)

        def pose_of(cells: Cells) -> Pose | None:
            try:
                place, at = places.read(cells)
            except NoFix:
                return Pose(UNPLACED)
            if math.isnan(sum(place[:2])):
                return None if all(map(math.isnan, place[:2])) else Pose(UNPLACED)
            position = tuple(axis for axis in place if not math.isnan(axis))
            if at and (warning := self._sensor.altitude_warning(position)):
                self._table.warn_once(f"sensor {quoted(self._sensor.name)} {warning}", "altitude")
            axes = self._frame.local_axes(at) if at and self._sensor.has_heading else None
            return Pose(POSITION | HEIGHT * (len(position) == 3), position, None, axes)

        return pose_of
