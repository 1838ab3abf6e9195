"""Where a sensor was for a reading, and which way it faced."""

import math
from typing import NamedTuple

from primex.errors import quoted
from primex.estimation.sensor import LocalAxes, Place, Sensor
from primex.inputs.logs.places import Find, NoFix, Places, place_names
from primex.inputs.logs.row import HEADING, HEIGHT, POSITION, UNPLACED
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column
from primex.inputs.text.log_format import LogFormat
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.units import ANGLE
from primex.networks.geodesy import Frame

POSE_COLUMNS = (*place_names("sensor_"), "sensor_heading")

# Two turns leave room for any angle in radians. A log in degrees exceeds that almost at once.
_LARGEST_ANGLE = 4 * math.pi


def angle_reader(table: Table, column: Column, name: str, format: LogFormat) -> Reader[float]:
    read = table.number(column, ANGLE)
    known = column.unit or format.angle_unit == "degrees"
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
    def __init__(self, sensor: Sensor, table: Table, find: Find, frame: Frame, format: LogFormat) -> None:
        self._sensor = sensor
        self._table = table
        self._frame = frame
        self._compass = format.bearing_from == "north"
        places = Places(table, find, frame, 3, "sensor_")
        self._places = places if places.exists and sensor.needs_position else None
        if self._places:
            places.require(2)
        column = find("sensor_heading") if sensor.has_heading else None
        self._heading = angle_reader(table, column, "sensor_heading", format) if column else None
        self.give_position = self._places is not None

    def read(self, cells: Cells) -> Pose:
        if not (self._places or self._heading):
            return NO_POSE
        marks = 0
        heading = self._heading(cells) if self._heading else math.nan
        if not math.isnan(heading):
            marks = HEADING
            heading = math.pi / 2 - heading if self._compass else heading
        if marks and self._compass and "bearing" in self._sensor.model.angles:
            self._table.warn_once(
                "with --bearing-from north, bearings count from north and not from sensor_heading. "
                "If yours count from the heading, add it to them."
            )
        pose = Pose(marks, heading=heading if marks else None)
        try:
            place, at = self._places.read(cells) if self._places else ([math.nan], None)
        except NoFix:
            return pose._replace(marks=marks | UNPLACED)
        if math.isnan(sum(place[:2])):
            half = not all(map(math.isnan, place[:2]))
            return pose._replace(marks=marks | UNPLACED) if half else pose
        position = tuple(axis for axis in place if not math.isnan(axis))
        if at and (warning := self._sensor.altitude_warning(position)):
            self._table.warn_once(f"sensor {quoted(self._sensor.name)} {warning}", "altitude")
        axes = self._frame.local_axes(at) if at and self._sensor.has_heading else None
        return Pose(marks | POSITION | HEIGHT * (len(position) == 3), position, pose.heading, axes)
