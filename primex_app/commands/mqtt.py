"""The MQTT options of a node."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from primex_app.commands.groups import option

if TYPE_CHECKING:
    from agents.free.mqtt.topic import Topic
    from primex.alerts import Alerts
    from primex.inputs.steps import Feed
    from primex.plan import Plan
    from primex.runs.outcome import Observer

MQTT = "MQTT"


def is_url(text: str) -> bool:
    return "://" in text


def refuse_passwords(words: list[str]) -> None:
    """For every command, and before anything else, since other messages quote what they refuse."""
    if any(re.search(r"mqtts?:/+([^@]*:.*@|.*[?&]pass)", word, re.IGNORECASE | re.DOTALL) for word in words):
        raise typer.BadParameter(
            "a URL holds a password, which other users of this machine can see. Write "
            "mqtts://USER@HOST/TOPIC, and use PRIMEX_MQTT_PASSWORD or --mqtt-password-file."
        )


@dataclass
class Mqtt:
    publish: Annotated[
        str | None, option(MQTT, "Send the estimates to mqtts://USER@HOST/TOPIC too.", "URL")
    ] = None
    mqtt_ca: Annotated[
        Path | None, option(MQTT, "Trust this authority, and not the system's, for mqtts.", "FILE")
    ] = None
    mqtt_password_file: Annotated[
        Path | None, option(MQTT, "The user's password. By default, PRIMEX_MQTT_PASSWORD.", "FILE")
    ] = None

    def topics(self, measurements: str | None) -> dict[str, "Topic"]:
        """By their option."""
        urls = {"--measurements": measurements} if measurements and is_url(measurements) else {}
        if self.publish is not None:
            urls["--publish"] = self.publish
        if not (urls or self.mqtt_ca or self.mqtt_password_file):
            return {}
        from agents.free.mqtt.topic import read_topics

        return read_topics(urls, self.mqtt_ca, self.mqtt_password_file)


def connect(
    topics: dict[str, "Topic"], source: "Feed", plan: "Plan", alerts: "Alerts", stack: ExitStack
) -> dict[str, "Observer"]:
    """Subscribe for the source, and return the sink that publishes. Closing the stack ends both."""
    if not topics:
        return {}
    from agents.free.mqtt.connection import Publisher, Subscriber
    from agents.free.mqtt.readings import Messages
    from agents.free.sinks import JsonLines

    publisher = Publisher(topics["--publish"], alerts) if "--publish" in topics else None
    subscriber = (
        Subscriber(topics["--measurements"], source.take, alerts) if isinstance(source, Messages) else None
    )
    for connection in filter(None, (publisher, subscriber)):
        connection.open()
        stack.callback(connection.close)
    return {"The broker of --publish": JsonLines(plan, publisher.publish, only_led=True)} if publisher else {}
