"""One sensor's cells in a log: its values, their noise, its pose and its reference."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from primex import limits
from primex.errors import listed, quoted
from primex.estimation.earth import ANY_ALTITUDE
from primex.estimation.reading import NANOSECONDS
from primex.estimation.sensor import Sensor
from primex.estimation.sensor_models import Position, SignalStrength, possible_span
from primex.estimation.stacks import Array
from primex.inputs.logs.arrivals import ARRIVAL_COLUMN
from primex.inputs.logs.extra_columns import ExtraColumns
from primex.inputs.logs.places import HEIGHT_NAMES, Find, NoFix, Places, place_names
from primex.inputs.logs.poses import POSE_COLUMNS, Pose, Poses, angle_reader
from primex.inputs.logs.row import ARRIVAL, IMPOSSIBLE, NO_DETAILS, NONE, UNPLACED, Details, Row, reading_of
from primex.inputs.logs.screening import Screening
from primex.inputs.text.cells import BadCell
from primex.inputs.text.header import Column
from primex.inputs.text.names import Names
from primex.inputs.text.table import Cells, Reader, Table
from primex.inputs.text.times import Times
from primex.inputs.text.units import ANGLE, LENGTH, POWER, TIME, Quantity, quantity_of
from primex.networks.geodesy import Frame

DELAY_COLUMN = "seconds_after_step"


class Source(NamedTuple):
    """A log, and what it is read with."""

    table: Table
    frame: Frame
    nodes: Names
    screening: Screening

    @classmethod
    def of(cls, table: Table, frame: Frame, sensors: Mapping[str, Sensor], screening: Screening) -> "Source":
        nodes = next(iter(sensors.values())).sites.names
        return cls(table, frame, Names(nodes, table.format.aliases), screening)


def value_names(sensor: Sensor) -> list[str]:
    """The columns that may hold a sensor's values."""
    if isinstance(sensor.model, Position):
        return [name for name in place_names() if len(sensor.columns) == 3 or name not in HEIGHT_NAMES]
    return [*sensor.columns, *[ARRIVAL_COLUMN] * sensor.takes_reference]


def detail_names(sensor: Sensor) -> list[str]:
    """The columns that may say more about a reading. A plugin's own column keeps its name."""
    names = ["sigma", *(f"sigma_{name}" for name in sensor.columns), DELAY_COLUMN, *POSE_COLUMNS]
    own = {name.casefold() for name in sensor.columns}
    return [name for name in names + ["reference"] * sensor.takes_reference if name not in own]


class SensorRows:
    """Reads them in metres and radians, with angles counted from the sensor's heading."""

    def __init__(self, index: int, sensor: Sensor, source: Source, find: Find) -> None:
        self._index = index
        self._sensor = sensor
        self._source = source
        table = source.table
        details = [name for name in detail_names(sensor) if not table.ignores(name)]
        self._places: Places | None = None
        self._columns: list[Column] = []
        self._bind_values(find)
        self._values = [self._value(*pair) for pair in zip(sensor.columns, self._columns, strict=False)]

        def detail(name: str) -> Column | None:
            return find(name) if name in details else None

        self._poses = Poses(sensor, table, detail, source.frame)
        self._delay = self._delays(column) if (column := detail(DELAY_COLUMN)) else None
        self._reference = table.text(column) if (column := detail("reference")) else None
        self._sigmas = [self._sigma(name, detail, find(name)) for name in sensor.columns]
        self._spans = [possible_span(sensor.model, name) for name in sensor.columns]
        self._plain_is_checked = False
        if sensor.sites.moves(sensor.name) and not self._poses.give_position:
            table.fail(
                f"sensor {quoted(sensor.name)} has waypoints, which only a simulated sensor follows. "
                "Add the columns sensor_x and sensor_y, or remove the waypoints."
            )

    def _bind_values(self, find: Find) -> None:
        sensor = self._sensor
        table = self._source.table
        if isinstance(sensor.model, Position):
            self._places = Places(table, find, self._source.frame, len(sensor.columns))
            self._places.require(len(sensor.columns))
        else:
            self._columns = [find(name) or table.require(name) for name in sensor.columns]

    def row(self, time: int, cells: Cells) -> Row:
        sensor = self._sensor
        screening = self._source.screening
        pose = self._poses.read(cells)
        if pose.position:
            screening.note_position(sensor, pose.position)
        time += sensor.time_offset
        try:
            values, lacks_altitude = self._read_values(cells)
        except NoFix:
            return self._impossible(time, pose, "latitude and longitude 0")
        if math.isnan(sum(values)):
            if all(math.isnan(values[axis]) for axis in sensor.used):
                return Row(time, self._index, None, pose.marks & ~UNPLACED)
            for k, value in enumerate(values):
                if math.isnan(value):
                    values[k] = NONE if k in sensor.used else 0.0
        if pose.marks & UNPLACED or (self._poses.give_position and not (pose.position or sensor.is_fixed)):
            return Row(time, self._index, None, pose.marks | UNPLACED)
        numbers = values + self._details(cells, pose, values)
        if lacks_altitude:
            numbers += [*NO_DETAILS, NONE, NONE, NONE] * (len(numbers) == len(values))
            numbers[-1] = ANY_ALTITUDE
        if sensor.model.angles:
            self._turn(numbers, pose)
        is_plain = len(numbers) == len(values)
        in_span = all(low <= value <= high for value, (low, high) in zip(values, self._spans, strict=True))
        if is_plain and in_span and self._plain_is_checked:
            return Row(time, self._index, numbers, pose.marks)
        reading = reading_of(numbers, sensor)
        if problem := sensor.objection(reading):
            raise BadCell(problem)
        self._plain_is_checked |= is_plain
        if reference := reading.reference or sensor.reference:
            screening.note_reference(reference)
        if reading.reference or not in_span:
            whole = [self._source.table.numbers.read(cells[c.position]).is_integer() for c in self._columns]
            if (row := screening.impossible_value(sensor, reading, whole)) is not None:
                return self._impossible(
                    time, pose, f"{sensor.columns[row]} {cells[self._columns[row].position]}"
                )
        return Row(time, self._index, numbers, pose.marks)

    def _read_values(self, cells: Cells) -> tuple[list[float], bool]:
        """The values, and whether they are those of the ground under a 3D place that has no altitude."""
        if not self._places:
            return [read(cells) for read in self._values], False
        values, at = self._places.read(cells)
        if at and at.alt is None and len(values) == len(self._sensor.used) == 3:
            return self._places.on_the_ground(at), True
        return values, False

    def _impossible(self, time: int, pose: Pose, what: str) -> Row:
        name = quoted(self._sensor.name)
        self._source.table.warn_once(
            f"sensor {name} reads {what}, which is impossible. Such readings are skipped and counted. "
            "If it stands for no reading, say so with --missing. If not, check the unit.",
            f"impossible {name}",
        )
        return Row(time, self._index, None, pose.marks | IMPOSSIBLE)

    def _details(self, cells: Cells, pose: Pose, values: list[float]) -> list[float]:
        if not (pose.marks or self._delay or self._reference or any(self._sigmas)):
            return []
        sensor = self._sensor
        heading = pose.heading
        delay = self._delay and self._delay.read(cells)
        name = self._reference(cells) if self._reference else ""
        if pose.axes:
            heading = (sensor.heading if heading is None else heading) + pose.axes.turn
        x, y, z = (*pose.position, NONE, NONE, NONE)[:3]
        details = Details(
            round((delay or 0) * NANOSECONDS),
            sensor.sites.index[self._source.nodes.require(name, "reference")] if name else NONE,
            x,
            y,
            z,
            NONE if heading is None else math.remainder(heading, math.tau),
        )
        sigmas = [
            next(filter(None, (column.read(cells) for column in columns)), NONE)
            if values[k] != NONE and k in sensor.used
            else NONE
            for k, columns in enumerate(self._sigmas)
        ]
        return [] if details == NO_DETAILS and min(sigmas) == NONE else [*details, *sigmas]

    def _turn(self, values: list[float], pose: Pose) -> None:
        """Count a bearing counter-clockwise from the heading, and angles from the frame's own level."""
        at = {name: k for k, name in enumerate(self._sensor.columns) if name in self._sensor.model.angles}
        at = {name: k for name, k in at.items() if values[k] != NONE}
        heading = self._sensor.heading if pose.heading is None else pose.heading
        bearing_from = self._source.table.format.bearing_from
        if "bearing" in at and bearing_from == "north":
            values[at["bearing"]] = math.pi / 2 - values[at["bearing"]] - heading
        elif "bearing" in at and bearing_from == "heading":
            values[at["bearing"]] *= -1
        if pose.axes and pose.axes.tilt is not None and {"bearing", "elevation"} <= at.keys():
            heading += pose.axes.turn
            x, y, z = pose.axes.tilt.T @ _direction(values[at["bearing"]] + heading, values[at["elevation"]])
            values[at["bearing"]] = math.remainder(math.atan2(y, x) - heading, math.tau)
            values[at["elevation"]] = math.atan2(z, math.hypot(x, y))

    def _quantity(self, name: str) -> Quantity:
        if name in self._sensor.model.angles:
            return ANGLE
        if isinstance(self._sensor.model, SignalStrength):
            return POWER
        if self._sensor.takes_reference:
            speed = self._source.table.format.signal_speed
            return Quantity(
                "length or time", LENGTH.units | {unit: speed * size for unit, size in TIME.units.items()}
            )
        return quantity_of(name)

    def _value(self, name: str, column: Column) -> Reader[float]:
        table = self._source.table
        quantity = self._quantity(name)
        if quantity is ANGLE:
            return angle_reader(table, column, name)
        size = LENGTH.units.get(column.unit, 1.0)
        if size != 1 and 0.5 < size * getattr(self._sensor.model, "scale", 1.0) < 2:
            table.warn_once(
                f"the scale of sensor {quoted(self._sensor.name)} already turns {column.unit} into metres, "
                "so its column is not converted again. The same goes for any other with such a scale.",
                "scale",
            )
            column = column._replace(unit="")
        return table.number(column, quantity)

    def _delays(self, column: Column) -> ExtraColumns[float]:
        table = self._source.table

        def make() -> Reader[float | None]:
            read = table.number(column, TIME)
            return lambda cells: _checked_delay(read(cells))

        return ExtraColumns(table, {DELAY_COLUMN: column}, "how long after its time a reading was made", make)

    def _sigma(self, name: str, detail: Find, value: Column | None) -> list[ExtraColumns[float]]:
        """Its own column, and for where that is empty, the one for all values."""
        return [
            ExtraColumns(
                self._source.table,
                {title: column},
                f"each reading's {title}, in place of the topology's",
                partial(self._sigma_reader, title, column, name, value),
                is_always_optional=True,
            )
            for title in (f"sigma_{name}", "sigma")
            if (column := detail(title))
        ]

    def _sigma_reader(
        self, title: str, sigma: Column, name: str, value: Column | None
    ) -> Reader[float | None]:
        table = self._source.table
        sensor = self._sensor
        quantity = self._quantity(name)
        if title == "sigma" and len({self._quantity(column).name for column in sensor.columns}) > 1:
            read_any = table.text(sigma)
            return lambda cells: self._refuse_shared_sigma() if read_any(cells) else None
        if value and not sigma.unit and quantity.units.get(value.unit, 1.0) != 1:
            sigma = sigma._replace(unit=value.unit)
            table.warn_once(
                f"the column {table.title(sigma)} names no unit, and is taken to be "
                f"in {value.unit} like the {name}. Put its unit in its title."
            )
        read = table.number(sigma, quantity)
        return lambda cells: _checked_sigma(read(cells))

    def _refuse_shared_sigma(self) -> NoReturn:
        raise BadCell(
            f"one sigma cannot serve sensor {quoted(self._sensor.name)}, whose values have different units. "
            f"Give {listed(f'sigma_{name}' for name in self._sensor.columns)} instead."
        )


class ArrivalRows(SensorRows):
    """A receiver's times of arrival. They become readings once the other receivers' are known."""

    def __init__(self, index: int, node: str, sensor: Sensor, source: Source, find: Find) -> None:
        """A `node` that is only a reference is read as a `sensor` that names it, and has the `index` −1."""
        table = source.table
        column = find(ARRIVAL_COLUMN) or table.require(ARRIVAL_COLUMN)
        table.use(column)
        is_the_time = any(column.position == time.position for time in table.header.matches("time"))
        unit = table.unit(column, TIME, "--time-unit", table.format.time_unit if is_the_time else None)
        self._times = Times(table.place, table.numbers, unit)
        self._at = column.position
        self._node = sensor.sites.index[node]
        self._offset = sensor.time_offset if index >= 0 else 0
        super().__init__(index, sensor, source, find if index >= 0 else lambda _: None)

    def _bind_values(self, find: Find) -> None:
        pass

    def row(self, time: int, cells: Cells) -> Row:
        time += self._offset
        if self._source.table.numbers.is_missing(cells[self._at]):
            return Row(time, self._index, None)
        pose = self._poses.read(cells)
        if pose.marks & UNPLACED:
            return Row(time, self._index, None, pose.marks)
        seconds, nanoseconds = divmod(self._times.exact(cells[self._at]), NANOSECONDS)
        arrival = self._node, float(seconds), float(nanoseconds) / NANOSECONDS
        return Row(
            time, self._index, [0.0, *self._details(cells, pose, [0.0]), *arrival], pose.marks | ARRIVAL
        )


def _checked_delay(delay: float) -> float | None:
    if abs(delay) > limits.DELAY:
        raise BadCell(f"{DELAY_COLUMN} must be within ±{limits.DELAY:g}, not {delay:g}. Correct it.")
    return None if math.isnan(delay) else delay


def _checked_sigma(sigma: float) -> float | None:
    if sigma < limits.SMALLEST_VARIANCE**0.5:
        raise BadCell(f"a sigma must be above 0, not {sigma:g}.")
    return None if math.isnan(sigma) else sigma


def _direction(azimuth: float, elevation: float) -> Array:
    level = math.cos(elevation)
    return np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])
