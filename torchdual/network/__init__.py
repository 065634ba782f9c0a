"""The only road between agents: transports below, exchanges and sums above, all counted."""

from torchdual.network.current import alone, current_sites, using
from torchdual.network.faults import Faults
from torchdual.network.meter import Traffic
from torchdual.network.network import Flight, Network
from torchdual.network.sites import Sites
from torchdual.network.transport import Transport

__all__ = ["Faults", "Flight", "Network", "Sites", "Traffic", "Transport", "alone", "current_sites", "using"]
