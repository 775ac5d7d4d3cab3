"""A stage between gauges, along rivers that bend, break, join and fork."""

import numpy as np
import pytest
import shapely
from mapped_sites import MEANDER, OUTLINE, site_of
from sites import read_aquifer, write_features, write_mesh

import rpickle_fd as rp
from rpickle_fd.groundwater.checks.conflicts import check_conflicts
from rpickle_fd.groundwater.mesh.outline import mesh_outline
from rpickle_fd.groundwater.mesh.tracing import pieces_within, trace_edges
from rpickle_fd.groundwater.site.site import read_site


@pytest.mark.parametrize(
    "gauges", ["[[-200, 150, 108], [2200, 650, 102]]", '{ file = "gauges.geojson", tag = "A" }', '"gauges.csv"']
)
def test_a_stage_follows_its_river_from_gauges_outside_the_aquifer(tmp_path, gauges):
    write_features(tmp_path / "river.shp", [MEANDER])
    write_features(
        tmp_path / "gauges.geojson",
        shapely.points([(2200, 650), (0, 5000), (-200, 150)]),
        z=[102, 7, 108],
        on=list("ABA"),
    )
    (tmp_path / "gauges.csv").write_text(
        "name;x;y;stage (cm);by\nlow;2200;650;10200,5;us\nhigh;-200;150;10800;\nTotal;1;1;3;"
    )
    aquifer = read_aquifer(site_of(tmp_path, f'[[boundary]]\nfile = "river.shp"\nhead = {gauges}\nconductance = 1'))
    (river,) = aquifer.stresses
    points = shapely.points(aquifer.grid.points[river.edges])
    assert shapely.distance(points, MEANDER).max() < 1e-6
    assert np.allclose(
        river.head, np.interp(MEANDER.project(points), [100, MEANDER.length - 100], [108, 102]), atol=0.01
    )


def test_a_stage_follows_a_curve_of_a_gmsh_mesh(tmp_path):
    """The sides of the outline are three parts of one curve, which the straight line between the gauges cuts across."""
    bend = shapely.LineString([(0, 1000), (0, 0), (2000, 0), (2000, 300)])
    grid = mesh_outline(OUTLINE, [bend], np.empty((0, 2)), 100, "")
    write_mesh(
        tmp_path / "m.msh", grid.points, grid.cells, {"bank": trace_edges(grid, pieces_within(bend, OUTLINE, 100))}
    )
    (tmp_path / "site.toml").write_text('mesh = "m.msh"\n[[boundary]]\ntag = 1\nhead = [[0, 900, 9], [2000, 200, 3]]')
    aquifer = read_aquifer(tmp_path / "site.toml")
    along = bend.project(shapely.points(aquifer.grid.points[aquifer.stresses[0].edges]))
    assert np.allclose(aquifer.stresses[0].head, np.interp(along, [100, 3200], [9, 3]))


def test_a_tributary_that_falls_short_meets_its_river_at_its_stage(tmp_path):
    lines = [shapely.LineString([(0, 500), (2000, 500)]), shapely.LineString([(1000, 1000), (1000, 503)])]
    write_features(tmp_path / "rivers.shp", lines)
    text = '[[boundary]]\nfile = "rivers.shp"\nhead = [[0, 500, 110], [2000, 500, 100], [1000, 1000, 105]]'
    aquifer = read_aquifer(site_of(tmp_path, text))
    river = aquifer.stresses[0]
    assert np.allclose(river.head, 110 - aquifer.grid.points[river.edges][..., 0] / 200, atol=0.02)


def test_a_low_tributary_lowers_the_confluence_so_that_no_branch_runs_uphill(tmp_path):
    write_features(tmp_path / "rivers.shp", shapely.linestrings([[(0, 500), (2000, 500)], [(1000, 1000), (1000, 500)]]))
    text = '[[boundary]]\nfile = "rivers.shp"\nhead = [[0, 500, 110], [2000, 500, 100], [1000, 1000, 103]]'
    aquifer = read_aquifer(site_of(tmp_path, text))
    x, y = aquifer.grid.points[aquifer.stresses[0].edges].transpose(2, 0, 1)
    assert np.allclose(aquifer.stresses[0].head, np.interp(x, [0, 1000, 2000], [110, 102, 100]) + (y - 500) / 500)


def test_a_main_stem_sets_the_stage_through_a_culvert_and_a_steep_tributary(tmp_path):
    """The line is clipped to the outline, and the gauges are beyond it and beside it."""
    lines = shapely.linestrings([[(0, 500), (400, 500)], [(480, 500), (2000, 500)], [(1000, 1000), (1000, 500)]])
    write_features(tmp_path / "rivers.shp", lines)
    write_features(
        tmp_path / "gauges.shp",
        shapely.points([(-500, 500), (1600, 570), (2400, 500), (1000, 1000)]),
        z=[22.5, 12, 8, 40],
    )
    aquifer = read_aquifer(site_of(tmp_path, '[[boundary]]\nfile = "rivers.shp"\nhead = "gauges.shp"'))
    x, y = aquifer.grid.points[aquifer.stresses[0].edges].transpose(2, 0, 1)
    assert np.allclose(aquifer.stresses[0].head, 20 - x / 200 + (y - 500) / 20)


def river_of(folder, lines, text):
    write_features(folder / "rivers.shp", [shapely.LineString(line) for line in lines])
    site = read_site(site_of(folder, f'[[boundary]]\nfile = "rivers.shp"\nconductance = 1\n{text}'), to_invert=False)
    (river,) = site.boundaries
    return site, river, *site.aquifer.grid.points[river.edges].transpose(2, 0, 1)


@pytest.mark.parametrize("tributary", [False, True])
def test_a_canal_that_leaves_a_river_does_not_flatten_it(tmp_path, tributary):
    """A low tributary further up lowers its own confluence, on the straight slope from its gauge to the mouth."""
    lines = [[(0, 500), (2000, 500)], [(1000, 500), (1800, 1000)], *[[(400, 100), (400, 500)]] * tributary]
    gauges = [[0, 500, 110], [2000, 500, 100], [1800, 1000, 101], *[[400, 100, 105]] * tributary]
    site, river, x, y = river_of(tmp_path, lines, f"head = {gauges}")
    stem = np.interp(x, [0, 400, 2000], [110, 104 if tributary else 108, 100])
    assert np.allclose(river.head[y == 500], stem[y == 500])
    assert any("sets the head at (400, 500)" in remark for remark in site.notices.remarks) == tributary
    check_conflicts(site)
    assert "from (1800, 1000)" in site.notices[-1].text and "unless that is a second outlet" in site.notices[-1].text


def test_a_river_with_two_mouths_falls_to_both(tmp_path):
    """Along the lines, the mouths are further from each other than from the source."""
    lines = [[(400, 500), (1200, 500)], [(1200, 500), (2000, 100)], [(1200, 500), (2000, 900)]]
    _, river, x, _ = river_of(tmp_path, lines, "head = [[400, 500, 110], [2000, 100, 100], [2000, 900, 100]]")
    arm = np.hypot(800, 400)
    assert np.allclose(river.head, np.interp(x, [400, 1200, 2000], [110, 100 + 10 * arm / (800 + arm), 100]))


def test_a_bottom_follows_the_branches_of_its_head(tmp_path):
    text = "head = [[0, 500, 110], [2000, 500, 100], [1000, 1000, 104.7]]\n"
    text += "bottom = [[0, 500, 109.5], [2000, 500, 98], [1000, 1000, 104.2]]"
    _, river, x, y = river_of(tmp_path, [[(0, 500), (2000, 500)], [(1000, 500), (1000, 1000)]], text)
    depth = np.interp(x, [0, 1000, 2000], [0.5, 1, 2]) - (y - 500) / 1000
    assert np.allclose(river.head - river.bottom, depth)


def test_streams_side_by_side_are_not_joined(tmp_path):
    lines = [[(0, y), (2000, y)] for y in (447, 553)]
    _, river, x, y = river_of(tmp_path, lines, "head = [[300, 447, 9], [2000, 447, 5], [300, 553, 7], [2000, 553, 3]]")
    assert np.allclose(river.head, np.interp(x, [300, 2000], [9, 5]) - 2 * (y > 500))
    with pytest.raises(rp.InputError, match="553.* has no head point"):
        river_of(tmp_path, lines, "head = [[0, 447, 9], [2000, 447, 5]]")


def test_a_break_longer_than_a_cell_is_bridged_straight_ahead(tmp_path):
    lines = [[(-1000, 500), (900, 500)], [(1050, 500), (3000, 500)]]
    _, river, x, _ = river_of(tmp_path, lines, "head = [[0, 500, 110], [2000, 500, 100]]")
    assert np.allclose(river.head, 110 - x / 200)


def test_only_the_name_of_a_point_makes_it_a_summary(tmp_path):
    rows = "kind,name,x,y,stage\nspot,A,0,500,110\nmean,B,1000,500,102\nmean,C,2000,500,100\n,Mean,1000,500,104"
    (tmp_path / "gauges.csv").write_text(rows)
    site, river, x, _ = river_of(tmp_path, [[(0, 500), (2000, 500)]], 'head = "gauges.csv"')
    assert np.allclose(river.head, np.interp(x, [0, 1000, 2000], [110, 102, 100]))
    assert "row 5: skipped as a summary" in site.notices.warnings[0]


def test_a_stage_from_a_dem_is_read_on_the_rivers_own_line(tmp_path):
    """The river is so near the edge that the mesh's vertices lie beside it, up the side of its valley."""
    rows = "\n".join(f"{146 + 0.2 * abs(y - 25)} " * 21 for y in range(1025, -1, -25))
    (tmp_path / "dem.asc").write_text(f"ncols 21\nnrows 42\nxllcenter 0\nyllcenter 0\ndx 100\ndy 25\n{rows}\n")
    text = '[[boundary]]\nline = [[300, 25], [1700, 25]]\nhead = "dem.asc"\nconductance = 1'
    aquifer = read_aquifer(site_of(tmp_path, text, "recharge = 1e-4"))
    river = aquifer.stresses[0]
    assert (aquifer.grid.points[river.edges][..., 1] != 25).all() and np.allclose(river.head, 146)


def test_a_river_does_not_take_the_stage_of_a_distant_line(tmp_path):
    lines = [[(x, 0), (x, 1000)] for x in (300, 1700)]
    write_features(tmp_path / "stages.shp", shapely.linestrings(lines[:1]), stage=[149.0])
    with pytest.raises(rp.InputError, match=r"the head has no value at .* such as \(1700, "):
        river_of(tmp_path, lines, 'head = "stages.shp"')
