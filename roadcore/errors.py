"""The errors that roadcore raises on purpose. Each message names the cause and the fix."""


class RoadcoreError(Exception):
    """Root of roadcore's errors. `exit_code` is what the command line returns."""

    exit_code = 1


class InputError(RoadcoreError):
    """A file, a setting or an argument cannot be used as given."""

    exit_code = 2


class StaleError(InputError):
    """Somebody else changed a thing after it was last seen, so a change to it was not stored."""


class NothingHereError(InputError):
    """A sound file has no features in the area of the run."""


class FileInUseError(RoadcoreError):
    """A file cannot be replaced, as on Windows while another program has it open."""


class ServiceError(RoadcoreError):
    """An outside service failed, or gave an answer that cannot be trusted."""


class BusyError(ServiceError):
    """A service could not be reached, timed out, broke off, or answered with a status that passes, such as 503."""


class RefusedError(ServiceError):
    """An outside service refused a request in a way that waiting will not mend, as it does for a wrong key."""


class UnusableError(RefusedError):
    """A remote image is gone, or is damaged on its server. Only for such an image may an older one stand in."""


class ContractError(RoadcoreError):
    """A run broke a data contract, so it was kept for inspection and not published."""

    exit_code = 3


class UnclearMaskError(InputError):
    """The values of a mask could mean several things, and a setting must say which."""
