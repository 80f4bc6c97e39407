"""How θ is laid out for a family on a problem.

θ is β, a block for each factor's effects, the response's log dispersion, the error structure, any extra
zeros, the effects' mixing laws and the response's other parameters, all in standardised coordinates. The
laws own their blocks.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.blocks import Block, EffectsBlock, EffectsSpace, MixingBlock, ParameterBlock
from mixedrobust.laws.family import Family
from mixedrobust.laws.response.blocks import ResponseBlocks
from mixedrobust.problem.coordinates import block_slices
from mixedrobust.problem.problem import Problem


class Layout(NamedTuple):
    """All the likelihoods of one family on one problem share it, so nothing in it may change."""

    blocks: tuple[Block, ...]  # in the order of θ
    laws: tuple[EffectsBlock, ...]
    response: ResponseBlocks
    structure: Block
    mixings: tuple[MixingBlock, ...]
    shapes: tuple[ParameterBlock, ...]
    lower: Floats
    upper: Floats
    in_units: Ints  # the parameters that have the unit of η


def layout_of(problem: Problem, family: Family, n_masses: int) -> Layout:
    layouts = problem.prepared(_layouts)
    if (key := (family, n_masses)) not in layouts:
        layouts[key] = _laid_out(problem, family, n_masses)
    return layouts[key]


def _layouts(problem: Problem) -> dict[tuple[Family, int], Layout]:
    return {}


def _laid_out(problem: Problem, family: Family, n_masses: int) -> Layout:
    response = ResponseBlocks(family.response, family.joint, problem.zero_patterns, problem.coordinates.unit)
    laws = tuple(
        _effects_block(problem, family, response, number, n_masses) for number in range(len(family.effects))
    )
    of_effects = () if family.joint else tuple(law.mixing for law in laws)
    shapes, structure = (*of_effects, *response.shapes), Block("structure", *problem.structure_range[1:])
    blocks = (Block.free("beta", problem.p), *laws, response.dispersion, structure, response.zeros, *shapes)
    end = 0
    for block in blocks:
        block.place = slice(end, end := end + len(block.lower))
    lower = np.concatenate([block.lower for block in blocks])
    upper = np.concatenate([block.upper for block in blocks])
    lower.flags.writeable = upper.flags.writeable = False
    in_units = np.flatnonzero(np.concatenate([np.ones(problem.p), *(law.in_units for law in laws)]))
    mixings = (*of_effects, *response.mixings)
    return Layout(blocks, laws, response, structure, mixings, shapes, lower, upper, in_units)


def _effects_block(
    problem: Problem, family: Family, response: ResponseBlocks, number: int, n_masses: int
) -> EffectsBlock:
    law, grouping = family.effects[number], problem.outline.groupings[number]
    label = f" of {family.factors[number]}" if family.factors and len(family.factors) > 1 else ""
    coordinates, unit = problem.coordinates, np.eye(grouping.Z.shape[1])
    maps = coordinates.effects_to_data(unit, number), coordinates.effects_from_data(unit, number)
    if family.joint:
        mixing = response.mixings[0]
    else:
        mixing = MixingBlock(f"mixing {number}", law._mixing, law._fixed, f"random effects{label}", True)
    space = EffectsSpace(*maps, block_slices(grouping.blocks), label, grouping.n_levels)
    return law._block(f"effects {number}", space, mixing, n_masses)
