from typing import Any


def read_devices(devices: Any) -> Any:
    return None
