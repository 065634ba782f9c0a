import gzip

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.tables import patients, report, run, write
from torchdual import InputError, load
from torchdual.data.graph_files.reading import read_graph
from torchdual.graph import as_graph, distances

pytestmark = pytest.mark.slow

KITE = nx.Graph([("Köln", "Wien"), ("Wien", "Graz"), ("Graz", "Köln"), ("Graz", "Bern")])
EDGES = "\n".join(nx.generate_edgelist(KITE, data=False))
FORMS = {
    "edge list": EDGES,
    "comments, weights and repeats": "% a\n# b c d\n\n" + EDGES.replace("\n", " 0.5 # e\n") + "\nwien\tKöln\nBern Bern",
    "networkx": "\n".join(nx.generate_edgelist(KITE)),
    "spreadsheet": ("Links\r\nweight;Source;Target\r\n1,5;" + EDGES.replace(" ", ";").replace("\n", "\r\n2;")).encode(
        "utf-16"
    ),
    "cp1252": EDGES.replace(" ", ", ").encode("cp1252"),
    "gzip": gzip.compress(EDGES.encode()),
    "gml": "\n".join(nx.generate_gml(KITE)),
    "gml with repeats": "\n".join(nx.generate_gml(KITE))[:-1] + "edge [ source 1 target 0 ] ]",
    "graphml": "\n".join(nx.generate_graphml(KITE)),
    "gml with odd attributes": "\n".join(nx.generate_gml(KITE))
    .replace("    label", '    _x 1e5 y -inf note "a\n[b" graphics [ fill #ff0000 id 9 ] y NaN # why\n    label')
    .replace("    source", "    key 0 source"),
    "graphml with odd attributes": "\n".join(nx.generate_graphml(KITE))
    .replace("<graph ", '<key id="a" attr.name="a" attr.type="int"/><key id="b" attr.type="vector"/><graph ')
    .replace('"Wien" />', '"Wien"><data key="a">many</data><data key="c">1</data></node>', 1),
    "igraph's gml": "\n".join(nx.generate_gml(KITE)).replace("label", "name"),
    "igraph's graphml": "\n".join(
        nx.generate_graphml(nx.convert_node_labels_to_integers(KITE, label_attribute="name"))
    ),
    "directed graphml": "\n".join(nx.generate_graphml(KITE.to_directed())).encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_graph(tmp_path, form):
    file = read_graph(str(write(tmp_path / "graph", FORMS[form])))
    edges = [sorted(file.labels[node] for node in edge) for edge in file.edges.T]
    assert sorted(edges) == sorted(map(sorted, KITE.edges))


def test_numbered_nodes_keep_their_order(tmp_path):
    assert read_graph(str(write(tmp_path / "graph", "a,b\n10,2\n2,1\n1,300\n"))).ids == ["1", "2", "10", "300"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no nodes"),
        ("a b\nb c\nd\n", "line 3: an edge needs two nodes"),
        (EDGES + "\nOslo Riga", "disconnected.*Oslo, Riga"),
        ("0,1,1\n1,0,1\n1,1,0\n", "adjacency matrix"),
        (FORMS["gml"][:-9], "not valid GML"),
        (FORMS["graphml"][:-9], "not valid GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]>' + FORMS["graphml"], "entities"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_graph_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_graph(str(write(tmp_path / "graph", text)))


@settings(max_examples=40)
@given(st.integers(1, 40), st.integers(0, 30), st.integers(0, 99))
def test_the_diameter_is_networkxs(n, extra_edges, seed):
    graph = nx.compose(nx.random_labeled_tree(n, seed=seed), nx.gnm_random_graph(n, extra_edges, seed))
    assert distances.diameter(as_graph(graph)) == (nx.diameter(graph),) * 2


def test_a_search_cut_short_gives_bounds(monkeypatch):
    monkeypatch.setattr(distances, "BUDGET", 1)
    low, high = distances.diameter(as_graph(nx.grid_2d_graph(9, 9, periodic=True)))
    assert low <= 8 < high


def test_the_graph_command(capsys, tmp_path):
    path, spectrum = write(tmp_path / "kite", EDGES), nx.laplacian_spectrum(KITE)
    found = report(capsys, "graph", path, "--out", tmp_path / "kite.png")
    assert (found["n_agents"], found["n_edges"], found["diameter"]) == (4, 4, nx.diameter(KITE))
    assert found["chi"] == pytest.approx(spectrum[-1] / spectrum[1])
    assert np.asarray(Image.open(tmp_path / "kite.png")).std() > 0
    code, out, _ = run(capsys, "graph", "ring", "--agents", 9)
    assert (code, "diameter 4" in out, any("⠁" <= char <= "⣿" for char in out)) == (0, True, True)


NAMED = "".join(f'node [ id {k} name "{name}" label "{k}." ]' for k, name in enumerate(["west", "north", "east"]))


@pytest.mark.parametrize(
    "text", ["west north\nnorth east\n", f"graph [ {NAMED} edge [ source 0 target 1 ] edge [ source 1 target 2 ] ]"]
)
def test_nodes_are_matched_with_sites_by_name(capsys, tmp_path, text):
    graph = write(tmp_path / "graph", text)
    paths = [write(tmp_path / f"{name}.csv", patients().to_csv(index=False)) for name in ("north", "west", "east")]
    report(capsys, "train", *paths, "--target", "outcome", "--graph", graph, "--out", tmp_path / "run", "--no-report")
    assert load(tmp_path / "run").graph_.degrees.tolist() == [2, 1, 1]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("Abilene.gml", (11, 14)),
        ("Geant2012.graphml", (40, 61)),
        ("Kdl.gml", (754, 895)),
        ("out.opsahl-powergrid", (4941, 6594)),
    ],
)
def test_real_networks(data_dir, name, size):
    file = read_graph(str(data_dir / name))
    assert (len(file.ids), file.edges.shape[1]) == size
