"""The base class that makes a bundle of tensors move and collate like one tensor."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from .._stored import Stored
from .arguments import destination


class Value(Stored):
    """Named tensors that move, detach and collate together, and that are a pytree.

    A subclass that is passed to Lightning in a batch must not be a dataclass, whose fields Lightning would cast.
    """

    # These fields take the precision that `to` is given, and the first of them sets the default.
    # All other fields keep their type, and only change their device.
    _signals: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        pytree.register_pytree_node(
            cls,
            cls._flatten,
            cls._unflatten,
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            to_dumpable_context=lambda context: context,  # A saved export holds it as JSON, which has no tuples.
            from_dumpable_context=lambda lists: (tuple(lists[0]), tuple(map(tuple, lists[1]))),
            flatten_with_keys_fn=cls._flatten_with_keys,
        )
        default_collate_fn_map[cls] = cls._collate  # This is the documented way to teach DataLoader a new type.

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move as ``Tensor.to`` does. A real type chooses the precision, and what is complex stays complex."""
        like = getattr(self, self._signals[0]) if self._signals else pytree.tree_leaves(self)[0]
        device, dtype = destination(like, *args, **kwargs)

        def moved(name: str, x: Any) -> Any:
            if name in self._signals:
                return x.to(device, dtype if x.is_complex() else dtype.to_real())
            return pytree.tree_map(lambda leaf: leaf.to(device), x)

        return self._with(**{name: moved(name, x) for name, x in self._children().items()})

    def detach(self) -> Self:
        """The same values without their gradient history."""
        return pytree.tree_map(Tensor.detach, self)

    def _with(self, **fields: Any) -> Self:
        """A copy with some fields replaced, and no checks."""
        value = object.__new__(type(self))
        vars(value).update(vars(self), **fields)
        return value

    def _settings(self) -> dict[str, Any]:
        """The fields that hold no tensor: absent ones, sizes and functions."""
        fields = {name: x for name, x in vars(self).items() if not isinstance(x, Value | Tensor | dict)}
        return {name: x for name, x in fields.items() if x is None or isinstance(x, int | float) or callable(x)}

    def _children(self) -> dict[str, Any]:
        # torch.export puts its inputs in the place of their names in this order, so `pilot_index` precedes `pilot`.
        settings, fields = self._settings(), vars(self)
        return {name: fields[name] for name in sorted(fields, reverse=True) if name not in settings}

    def _flatten(self) -> tuple[list[Any], Any]:
        children, settings = self._children(), self._settings()
        return list(children.values()), (tuple(children), tuple((name, settings[name]) for name in sorted(settings)))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, context = self._flatten()
        return [(pytree.GetAttrKey(name), x) for name, x in zip(context[0], children, strict=True)], context

    @classmethod
    def _unflatten(cls, children: Any, context: Any) -> Self:
        value = object.__new__(cls)
        vars(value).update(context[1], **dict(zip(context[0], children, strict=True)))
        return value

    @classmethod
    def _collate(cls, parts: Sequence[Self], **_: Any) -> Self:
        contexts = {(part._flatten()[1], _paths(part)) for part in parts}
        if len(contexts) > 1:
            raise ValueError(f"The parts hold different fields; a batch of {cls.__name__} needs the same ones in all.")
        names = parts[0]._children()
        return parts[0]._with(**{name: default_collate([vars(part)[name] for part in parts]) for name in names})


def _paths(value: Value) -> frozenset[str]:
    """The names of all tensors in ``value``, those within its dictionaries too."""
    return frozenset(pytree.keystr(path) for path, _ in pytree.tree_leaves_with_path(value))
