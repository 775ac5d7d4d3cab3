"""All the observations of a problem as one list, in groups that share their units and their source."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.spaces.unknowns import ScalarUnknown
from rpickle_fd.linalg.quantile_map import QuantileMap
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import is_storable, storable
from .covariance import NoiseBlock, noise_blocks
from .distributions import NoiseDistribution
from .located import DERIVED, LocatedObservations, join_columns
from .operator import ObservationOperator

#: Smaller data sets say too little about their own extra noise, and are pooled where their units allow.
SMALLEST_SET = 5
#: Stands for the index of the data set, where small ones are pooled.
POOLED = -1
#: The default level of the test of replicates. They keep their stated noise if the p-value of their differences is
#: higher.
SIGNIFICANCE = 1e-3


@storable("observation_group")
@dataclass(frozen=True)
class ObservationGroup:
    """Observations that share their units and their source, and so one variance of extra noise.

    Attributes:
        kind: ``"parameter"`` or ``"state"``.
        block: the index of the observed part of the unknowns or sub-space of the state, or ``DERIVED``.
        label: what messages call the group.
        may_have_extra_noise: whether extra noise may be fitted. A small group of derived observations gets none,
            and nor does one whose distribution the user has stated.
    """

    kind: str
    block: int
    label: str
    may_have_extra_noise: bool


@storable("observation_set")
@dataclass(frozen=True, eq=False)
class ObservationSet:
    """The observations of the unknowns, followed by those of the state.

    Attributes:
        parameter: the direct observations of the unknowns.
        state: the observations of the state, and the derived ones.
        group: each observation's index in ``groups``.
        groups: the groups.
    """

    parameter: LocatedObservations
    state: LocatedObservations
    group: Array
    groups: list[ObservationGroup]
    #: The significance level at which replicates were taken to disagree, as for :func:`merge_values`.
    significance: float = SIGNIFICANCE

    @classmethod
    def grouped(
        cls, parameter: LocatedObservations, state: LocatedObservations, significance: float, parts: list[ScalarUnknown]
    ) -> "ObservationSet":
        """Merge the replicates at this ``significance``, and return the observations in groups.

        ``parts`` are the parts of the unknowns, which name the groups.
        """
        parameter = parameter.merge_replicates(significance)
        state = state.merge_replicates(significance)
        of_parameter, parameter_groups = _make_groups("parameter", parameter, parts)
        of_state, state_groups = _make_groups("state", state, parts)
        numbers = np.concatenate([of_parameter, len(parameter_groups) + of_state])
        return cls(parameter, state, numbers, parameter_groups + state_groups, significance)

    @classmethod
    def ungrouped(cls, parameter: LocatedObservations, state: LocatedObservations) -> "ObservationSet":
        """Return observations that are only to be predicted, with their replicates and without groups."""
        return cls(parameter, state, np.zeros(len(parameter) + len(state), dtype=int), [])

    def __len__(self) -> int:
        return len(self.group)

    def column(self, name: str) -> Array:
        """Return the column ``name`` of :class:`LocatedObservations`, for all the observations."""
        return join_columns([getattr(self.parameter, name), getattr(self.state, name)])

    def user_code(self) -> list[object]:
        """Return the derived quantities and the kernel functions, which a file cannot hold, in the rows' order."""
        kernels = [each.covariance for each in self.column("noise_covariance") if each is not None]
        code = [each for each in kernels if callable(each) and not is_storable(each)]
        code += [each for each in self.column("quantity") if each is not None]
        return list({id(each): each for each in code}.values())

    def noise_blocks(self, rows: Array | slice = slice(None)) -> list[NoiseBlock]:
        """Return the blocks of correlated noise among ``rows``, with indices into that selection."""
        return noise_blocks(self.column("noise_covariance")[rows], self.column("covariance_row")[rows])

    def distributions(self, rows: Array | slice = slice(None)) -> list[tuple[NoiseDistribution, Array]]:
        """Return each distribution of noise among ``rows``, with the indices into that selection that have it."""
        members: dict[NoiseDistribution, list[int]] = {}
        for index, distribution in enumerate(self.column("distribution")[rows]):
            if distribution is not None:
                members.setdefault(distribution, []).append(index)
        return [(distribution, np.array(indices)) for distribution, indices in members.items()]

    @cached_property
    def sampled_scales(self) -> list[tuple[QuantileMap, Array]]:
        """The prior of each scale of noise that is sampled, with the rows that have it."""
        return [(each.scale, rows) for each, rows in self.distributions() if each.is_sampled]

    @cached_property
    def is_additive(self) -> Array:
        """A mask of the observations whose column ``noise`` has the units of their values."""
        return np.array([each is None or each.is_additive for each in self.column("distribution")], dtype=bool)

    @cached_property
    def variances(self) -> Array:
        """The total noise variance of each observation, independent and correlated."""
        return np.concatenate([self.parameter.variances(), self.state.variances()])

    def with_columns(self, **columns: Array) -> "ObservationSet":
        """Return a copy with the given columns of :class:`LocatedObservations` replaced, for all the observations."""
        count = len(self.parameter)
        parameter = replace(self.parameter, **{name: column[:count] for name, column in columns.items()})
        state = replace(self.state, **{name: column[count:] for name, column in columns.items()})
        return replace(self, parameter=parameter, state=state)

    def direct_observations(self, index: int, part: ScalarUnknown) -> LocatedObservations:
        """Return the direct observations of ``part``, number ``index`` among the unknowns' parts, in its own space."""
        direct = self.parameter.take(np.flatnonzero(self.parameter.block == index))
        whole = direct.operator.shape[1] == part.space.size
        operator = direct.operator if whole else direct.operator[:, part.place]
        points = direct.points[:, : part.space.points.shape[1]]
        return replace(direct, operator=operator, points=points, block=0 * direct.block)

    @cached_property
    def is_state(self) -> Array:
        """A mask of the observations that are of the state, or derived."""
        return np.arange(len(self)) >= len(self.parameter)

    @cached_property
    def group_stds(self) -> Array:
        """The standard deviation of each group's values."""
        values = self.column("values")
        return np.sqrt(self.group_means((values - self.group_means(values)[self.group]) ** 2))

    @cached_property
    def operator(self) -> ObservationOperator:
        """The observation operator, which predicts all the observations."""

        def embed_rows(matrix: sp.csr_matrix, first: int) -> sp.csr_matrix:
            return sp.eye(len(self), matrix.shape[0], -first, format="csr") @ matrix

        count = len(self.parameter)
        derived = [(quantity, embed_rows(placing, count)) for quantity, placing in self.state.derived()]
        of_parameter = embed_rows(self.parameter.operator, 0)
        return ObservationOperator(of_parameter, embed_rows(self.state.operator, count), derived)

    def group_means(self, values: Array) -> Array:
        """Return the mean of ``values``, which has an entry for each observation, in each group."""
        return np.bincount(self.group, values, len(self.groups)) / np.bincount(self.group, None, len(self.groups))

    @cached_property
    def component_index(self) -> Array:
        """For each observation, an index of its pair of group and component. Those with one index share their units."""
        keys = np.column_stack([self.group, self.column("component")])
        return np.unique(keys, return_inverse=True, axis=0)[1].ravel()

    def component_mask(self, group: int, component: int) -> Array:
        """Return a mask of the observations of one ``component`` in one ``group``."""
        return (self.group == group) & (self.column("component") == component)

    def component_sums(self, values: Array) -> Array:
        """Return for each observation the sum of ``values`` over the observations of its group and component."""
        return np.bincount(self.component_index, values)[self.component_index]

    def component_means(self, values: Array) -> Array:
        """Return for each observation the mean of ``values`` over the observations of its group and component."""
        return self.component_sums(values) / self.component_sums(np.ones(len(self)))


def _make_groups(
    kind: str, data: LocatedObservations, parts: list[ScalarUnknown]
) -> tuple[Array, list[ObservationGroup]]:
    """Return each observation's group index, and the groups: one for each data set, sub-space and experiment."""
    large = np.bincount(data.data_set)[data.data_set] >= SMALLEST_SET
    has_distribution = np.isin(data.data_set, data.data_set[~data.is_gaussian])
    data_set = np.where(large | has_distribution | (data.block == DERIVED), data.data_set, POOLED)
    columns = np.column_stack([data_set, data.block, data.experiment])
    keys, first_rows, numbers, counts = np.unique(
        columns, return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    direct = keys[keys[:, 1] != DERIVED]
    several_sets, several_parts, several_experiments = (len(set(column)) > 1 for column in direct.T)
    groups: list[ObservationGroup] = []
    is_gaussian = (np.bincount(numbers.ravel(), data.is_gaussian) > 0).tolist()
    for (number, block, experiment), row, count in zip(keys.tolist(), first_rows, counts, strict=True):
        may_have_extra_noise = is_gaussian[len(groups)]
        if block == DERIVED:
            label = f"measurement of {data.names[row]}" if count == 1 else f"derived measurements of set {number}"
            groups.append(ObservationGroup(kind, block, label, may_have_extra_noise and bool(count >= SMALLEST_SET)))
            continue
        label = f"{parts[block].name} measurements" if kind == "parameter" else "state measurements"
        if several_sets:
            label += " of the small sets" if number == POOLED else f" of set {number}"
        if kind == "state" and several_parts:
            label += f" in part {block}"
        if kind == "state" and several_experiments:
            label += f" of experiment {experiment}"
        groups.append(ObservationGroup(kind, block, label, may_have_extra_noise))
    return numbers.ravel(), groups
