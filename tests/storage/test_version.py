import json

import tvsim


def test_a_stored_file_names_the_tvsim_that_wrote_it_and_opens_in_a_later_one(tmp_path, monkeypatch):
    design, path = tvsim.design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20), tmp_path / "gain.json"
    design.save(path)
    assert json.loads(path.read_text())["tvsim_version"] == tvsim.__version__
    monkeypatch.setattr(tvsim, "__version__", "9.0.0")
    assert tvsim.load_design(path).bound == design.bound
