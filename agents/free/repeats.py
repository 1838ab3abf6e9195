"""How often a fault that keeps recurring is reported."""


def is_worth_telling(count: int) -> bool:
    """The 1st, 10th, 100th and so on, so that a fault that lasts is neither forgotten nor a flood."""
    return str(count).rstrip("0") == "1"
