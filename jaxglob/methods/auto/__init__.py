from jaxglob.methods.multistart import Multistart as Auto

AutoFit = Auto
