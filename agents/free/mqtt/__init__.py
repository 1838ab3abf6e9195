"""Readings from an MQTT broker, and estimates to one. Only `connection` needs paho-mqtt."""
