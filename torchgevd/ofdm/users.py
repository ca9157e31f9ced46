"""What a stream keeps of each user between its grants."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .covariances import Covariances
from .grid import Grid, UserId
from .prediction.predictor import Slot
from .prediction.soundings import Soundings

# A user without an identity is known by its place in the grid. The tuple keeps that apart from every identity.
Key = UserId | tuple[int]


class User(NamedTuple):
    """The ``covariances`` of this user alone, the slots for which it has been ``idle``, and its latest soundings.

    A user without an identity has no covariances here, since those of the latest grid hold them.
    """

    covariances: Covariances | None = None
    idle: int = 0
    soundings: Soundings | None = None


def keys_of(user_ids: Sequence[UserId] | None, users: int) -> list[Key]:
    """The identities, or without them the places of so many ``users``."""
    return [(place,) for place in range(users)] if user_ids is None else list(user_ids)


class Roster:
    """The ``users`` of a stream, the ``user_ids`` of its latest grid, and the latest ``slot`` that had a time.

    A grid touches only its own users' tensors, so an idle user costs its memory and no work.
    """

    def __init__(self) -> None:
        self.users: dict[Key, User] = {}
        self.user_ids: tuple[UserId, ...] | None = None
        self.slot: Slot | None = None

    def recall(self, grid: Grid, latest: Covariances) -> Covariances:
        """The covariances of the named users of ``grid``, with the interference of the ``latest`` ones."""
        new = latest.select([None])
        known = [self.users.get(key, User()).covariances or new for key in grid.user_ids or ()]
        return latest.to(grid.received.device).with_users(known)

    def remember(self, grid: Grid, fit: Covariances, patience: int) -> None:
        """Keep the ``fit`` of the users that sent in ``grid``, and forget those who have run out of ``patience``."""
        # Places mean nothing once a grid has named its users, or has another number of them.
        same = grid.user_ids is None and self.user_ids is None
        users = {
            key: user._replace(idle=user.idle + len(grid))
            for key, user in self.users.items()
            if same or not isinstance(key, tuple)
        }
        if not grid.pilots.is_meta:
            sends = grid.pilots.any(-1).any(-1).reshape(-1, len(grid), grid.users).any(0)
            idle = sends.flip(0).byte().argmax(0).tolist()
            for place, key in enumerate(keys_of(grid.user_ids, grid.users)):
                if sends[:, place].any() and (grid.user_ids or grid.time is not None):
                    own = grid.user_ids and fit.select([place])
                    users[key] = User(own or None, idle[place], users.get(key, User()).soundings)
        self.users = {key: user for key, user in users.items() if user.idle <= patience}
        self.user_ids = grid.user_ids

    def revise(self, grid: Grid, fit: Covariances) -> None:
        """Replace the covariances of the named users of ``grid``, which `remember` has just been given."""
        for place, key in enumerate(grid.user_ids or ()):
            if key in self.users and self.users[key].idle < len(grid):
                self.users[key] = self.users[key]._replace(covariances=fit.select([place]))

    def record(self, grid: Grid, soundings: Sequence[Soundings], slot: Slot, history: int) -> None:
        """Add the ``soundings`` of the users of ``grid``, and keep the last ``history`` of each."""
        if self.slot is not None and _band(self.slot) != _band(slot):
            self.users = {key: user._replace(soundings=None) for key, user in self.users.items()}
        self.slot = slot._replace(interference=slot.interference.detach().clone())
        for key, new in zip(keys_of(grid.user_ids, grid.users), soundings, strict=True):
            sent = new.sent.any(-1).reshape(-1, len(grid)).any(0)
            if key not in self.users or not sent.any():
                continue
            new, old = Soundings(*(x.detach() for x in new)).at(sent), self.users[key].soundings
            # A clock that has gone back belongs to another recording, whose phases have nothing to do with these.
            if old is not None and (old.time[..., -1].to(new.time) < new.time[..., 0]).all():
                new = old.followed_by(new)
            kept = Soundings(*(x.clone() for x in new.at(slice(-history, None))))
            self.users[key] = self.users[key]._replace(soundings=kept)

    def forget(self, keys: Iterable[Key]) -> None:
        """Drop these users, if they are known."""
        gone = set(keys)
        self.users = {key: user for key, user in self.users.items() if key not in gone}

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, and nothing at all for a stream that has seen neither identities nor times."""
        if not self.users and self.user_ids is None and self.slot is None:
            return {}
        users = [
            {
                "id": key,
                "idle": user.idle,
                "covariances": user.covariances and user.covariances.state_dict(),
                "soundings": user.soundings and user.soundings._asdict(),
            }
            for key, user in self.users.items()
        ]
        return {"users": users, "user_ids": self.user_ids, "slot": self.slot and self.slot._asdict()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Roster":
        """The inverse of `state`."""
        roster = cls()
        if "users" not in state:
            return roster
        try:
            roster.user_ids, roster.slot = state["user_ids"], state["slot"] and Slot(**state["slot"])
            for user in state["users"]:
                known = user["covariances"] and Covariances.from_state_dict(user["covariances"])
                roster.users[user["id"]] = User(
                    known, user["idle"], user["soundings"] and Soundings(**user["soundings"])
                )
        except (KeyError, TypeError) as error:
            raise ValueError(f"state has damaged users ({error}); it needs all that state_dict gave.") from None
        return roster


def _band(slot: Slot) -> tuple[Any, ...]:
    """What soundings must share to be compared: the subcarriers, the stations and the antennas."""
    return slot.spacing, slot.subcarriers, slot.interference.shape
