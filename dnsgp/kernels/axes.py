"""What each of the user's coordinates means."""

from dataclasses import dataclass

EAST = "east"
NORTH = "north"
# Time, or the vertical.
THIRD = "third"
PLAIN = "plain"


@dataclass(frozen=True)
class Axes:
    """The ``names`` of the user's coordinates, in order. Only on the sphere are two of them east and north."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, geometry: str, count: int) -> "Axes":
        """Name the axes of points that have ``count`` coordinates."""
        names = (EAST, NORTH, THIRD) if geometry == "sphere" else (PLAIN, PLAIN, THIRD)
        return cls(names[:count])

    @classmethod
    def of_embedding(cls, geometry: str, count: int) -> "Axes":
        """Name the axes of points whose embedding has ``count`` coordinates. On the sphere it has one more."""
        return cls.of(geometry, count - 1 if geometry == "sphere" else count)

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def on_sphere(self) -> bool:
        return EAST in self.names

    @property
    def has_third(self) -> bool:
        """Whether a time or a vertical follows the two axes of a map."""
        return THIRD in self.names

    @property
    def on_sphere_with_third(self) -> bool:
        return self.on_sphere and self.has_third

    @property
    def third(self) -> int:
        """The column of the time or the vertical."""
        return self.names.index(THIRD)

    @property
    def embedded_count(self) -> int:
        """How many coordinates the embedding has, in which east and north take three."""
        return self.count + 1 if self.on_sphere else self.count
