"""Sites that start from an outline, in any coordinate system."""

import numpy as np
import pyproj
import shapely
from sites import write_features

#: Metres east and north of a place where lengths in this projection are true.
TRUE = "+proj=tmerc +lat_0=40.3 +lon_0=-99.1 +datum=WGS84"
OUTLINE = shapely.box(0, 0, 2000, 1000)
MEANDER = shapely.LineString([(-300, 150), (1700, 150), (1700, 400), (500, 400), (500, 650), (2300, 650)])
ENDS = '[[boundary]]\ntag = "west"\nhead = 110\n[[boundary]]\ntag = "east"\nhead = 100\n'


def moved(shape, crs):
    to = pyproj.Transformer.from_crs(TRUE, crs, always_xy=True)
    return shapely.transform(shape, lambda points: np.column_stack(to.transform(*points.T)))


def site_of(folder, text, top="", outline="outline.geojson", crs=None):
    write_features(folder / outline, [OUTLINE if crs is None else moved(OUTLINE, crs)], crs)
    units = '[units]\nlength = "m"\ntime = "d"'
    (folder / "site.toml").write_text(f'outline = "{outline}"\ncell_size = 100\n{top}\n{units}\n{text}')
    return folder / "site.toml"
