"""Federations on loopback whose sites are threads."""

import threading
import time

import torchdual as td
from tests.processes import PATIENCE


def joining(federation, name, **options):
    return td.join(
        federation, name, options.pop("key", federation.parent / f"keys/{name}.key"), **{"timeout": 30, **options}
    )


class Site(threading.Thread):
    """Runs ``work(sites)`` as a member. ``outcome()`` is what that returned or raised."""

    def __init__(self, federation, name, work, delay=0, **options):
        super().__init__(daemon=True)
        self.job = federation, name, work, delay, options
        self.start()

    def run(self):
        federation, name, work, delay, options = self.job
        time.sleep(delay)
        try:
            with joining(federation, name, **options) as sites:
                self.result = work(sites)
        except BaseException as error:
            self.result = error

    def outcome(self):
        self.join(PATIENCE)
        return self.result


def at_sites(federation, names, work, own=None, **options):
    """``work(number, sites)`` at each site. ``own`` holds further options by name."""
    sites = [
        Site(federation, name, lambda sites, k=k: work(k, sites), **{**options, **(own or {}).get(name, {})})
        for k, name in enumerate(names)
    ]
    return [site.outcome() for site in sites]


def succeeded(outcomes):
    """Raises a site's own error before those in which the others only hear that it has left."""
    for outcome in sorted(outcomes, key=lambda outcome: isinstance(outcome, td.PeerError)):
        if isinstance(outcome, BaseException):
            raise outcome
    return outcomes
