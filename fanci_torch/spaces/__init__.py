"""The spaces of determinants that a loss is taken on, or that a CI spans."""

from fanci_torch.determinants.explicit import Explicit
from fanci_torch.determinants.hierarchy import Hierarchy
from fanci_torch.determinants.seniority import Seniority
from fanci_torch.determinants.space import Intersection, Space, Union
from fanci_torch.determinants.string_spaces import CAS, Excitation, Full
from fanci_torch.spaces.course import Course, Domain, Task
from fanci_torch.spaces.monte_carlo import Sampled
from fanci_torch.spaces.sampling import Draw, Sampler
from fanci_torch.spaces.selection import Selected

__all__ = [
    "CAS",
    "Course",
    "Domain",
    "Draw",
    "Excitation",
    "Explicit",
    "Full",
    "Hierarchy",
    "Intersection",
    "Sampled",
    "Sampler",
    "Selected",
    "Seniority",
    "Space",
    "Task",
    "Union",
]
