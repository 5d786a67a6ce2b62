"""How a page or a form is declared. `pages/` has the declarations."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from coinslot.catalog import Catalog
from coinslot.console.inputs import Inputs
from coinslot.console.ui.blocks import Block
from coinslot.console.ui.cells import Cell, Value
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit

Blocks = Block | Sequence[Block]
Load = Callable[[Visit], Awaitable[Blocks]]


@dataclass(frozen=True)
class Card:
    """A part of a page. Cards load side by side, and one that fails spoils no other."""

    title: str
    content: Load | Blocks
    half: bool = False
    filters: Sequence[Field] = ()


@dataclass(frozen=True)
class Done:
    """What a form did. It is said on the page that follows."""

    notice: str
    # What can be shown only once, such as a new secret. It then is the page that follows.
    shown_once: Block | None = None


@dataclass(frozen=True)
class Form:
    title: str
    button: str
    submit: Callable[[Inputs], Awaitable[Done]]
    # Where to go afterwards, or on Cancel.
    back: str
    fields: Sequence[Field] = ()
    explanation: str = ""
    # What the form acts on. It is shown above the fields.
    subject: Load | Blocks = ()
    destructive: bool = False
    asks_password: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    cards: Sequence[Card]
    subtitle: Value = None
    buttons: Sequence[Cell] = ()
    filters: Sequence[Field] = ()
    # A form below the cards, and its address.
    form: tuple[Form, str] | None = None


@dataclass(frozen=True)
class Redirect:
    href: str


@dataclass(frozen=True)
class Download:
    name: str
    content_type: str
    chunks: AsyncIterator[bytes]


PageView = Callable[[Visit], Awaitable[Page | Redirect | Download]]
# It makes no call, so that a form can be shown again, as it was typed, whatever is down.
FormView = Callable[[Visit], Form]
Condition = Callable[[Catalog], object]
V = TypeVar("V", bound=PageView)


@dataclass(frozen=True)
class Route:
    path: str
    page: PageView | None = None
    form: FormView | None = None
    # Its name among the tabs of its entry of the menu. The first tab is where that entry leads.
    tab: str = ""
    # The route exists only with a catalog for which this holds.
    when: Condition | None = None


@dataclass
class Routes:
    """The routes below one path."""

    path: str
    _routes: list[Route] = field(default_factory=list)

    def __iter__(self) -> Iterator[Route]:
        return iter(self._routes)

    def page(
        self, path: str = "", tab: str = "", when: Condition | None = None
    ) -> Callable[[V], V]:
        def add(view: V) -> V:
            self._routes.append(Route(self.path + path, page=view, tab=tab, when=when))
            return view

        return add

    def form(self, path: str, when: Condition | None = None) -> Callable[[FormView], FormView]:
        def add(view: FormView) -> FormView:
            self._routes.append(Route(self.path + path, form=view, when=when))
            return view

        return add
