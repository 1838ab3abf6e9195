"""Writing times and names so that primex and spreadsheets read them back unchanged."""


def format_time(nanoseconds: int) -> str:
    """Seconds, with every digit and no more."""
    seconds, fraction = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{fraction:09d}".rstrip("0").rstrip(".")


def escape_formula(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "'")) else text
