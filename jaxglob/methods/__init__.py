"""The global searches. Each only asks for points and is told about them."""

from jaxglob.engine.protocol import Method
from jaxglob.methods.multistart import Multistart

METHODS: dict[str, type[Method]] = {
    "auto": Multistart,
    "multistart": Multistart,
}
