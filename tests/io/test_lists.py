"""Lists of nodes and maps as people type and export them."""

import numpy as np
import pytest
import scipy.io

import pmor

pytestmark = pytest.mark.filterwarnings("ignore::pmor.PmorWarning")
NODES = [1, 2, 3, 4, 5, 10, 28, 204, 1004, 1204, 1500]
DOFS = [(node, direction) for direction in (1, 2) for node in NODES]
SIZE = len(DOFS)
K = np.diag(np.arange(1.0, SIZE + 1))


@pytest.fixture
def read(tmp_path):
    """Read a problem whose keys name files with these texts."""
    scipy.io.savemat(tmp_path / "K.mat", {"K": K, "pairs": np.array(DOFS, dtype=float)})

    def with_files(top="", **texts):
        texts = {"map": "".join(f"{node}.{direction}\n" for node, direction in DOFS)} | texts
        for key, text in texts.items():
            if text is not None:
                (tmp_path / f"{key}.txt").write_text(text, encoding="utf-8")
                top += f"\n{key} = '{key}.txt'"
        ports = "" if "interface" in texts else f"[[B]]\ndofs = [{SIZE}]\n[[C]]\ndofs = [{SIZE}]\n"
        (tmp_path / "p.toml").write_text(f"band = [1, 2]\n{top}\n[[K]]\nmatrix = 'K.mat:K'\n{ports}")
        return pmor.read(tmp_path / "p.toml")

    return with_files


def interface_nodes(problem):
    return list(dict.fromkeys(int(name.split(":")[0]) for name in problem.ports.inputs.names))


@pytest.mark.parametrize(
    "text",
    [
        "3\n4\n5\n",
        "node\r\n3 4\r\n5 # the last\r\n",
        "Interface nodes\n3 4\n5\n",
        "\ufeff3;4;5",
        "[3, 4, 5]\n",
        'Cut\n""\nnode\n3\n4\n5\n',
        "** Names based on cut\n*NSET,NSET=Ncut\n3, \n4, \n5, \n",
        "*Nset, nset=cut, generate\n 3, 5, 1\n",
        "3.000000000000000000e+00\n4.0\n0.5e+01\n",
        "Node,X,Y,Z\n3,28,1,10\n4,28,2,10\n5,28,1,2\n",
        "NODE   X   Y\n3   28   1\n4   28   2\n5   28   10\n",
        ",Node Label,note\n0,3,left\n1,4,\n2,5,right\n",
        "NODE  X  Y\n3  0.  1.\n4  0.  2.\n\nNODE  X  Y\n5  1.  1.\n",
        "Node Number\tX Location (mm)\n3\t0,\n4\t1,5\n5\t2,\n",
        "Set 1\nname;Node ID\nA;3\nB;4\nC;5\n",
    ],
)
def test_lists_of_nodes(read, text):
    assert interface_nodes(read(interface=text)) == [3, 4, 5]


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ('node\n28\n"1,004"\n"1,204"\n', [28, 1004, 1204]),
        ("node\n28\n1,004\n1,204\n", [28, 1004, 1204]),
        ("28\n1 500\n", [28, 1500]),
        ("28,204\n", [28, 204]),
    ],
)
def test_thousands_marks_are_told_by_the_nodes_of_the_model(read, text, nodes):
    assert interface_nodes(read(interface=text)) == nodes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *((f"node\n{first}\n4\n", "line 2") for first in ["NaN", "#N/A", "about 3", "3.5", '""']),
        ("28\n1,204\n", "may be one number or several"),
        ("3,28,1,10\n4,28,2,10\n", "4 columns"),
        ("1,10\n2,28\n", "2 columns"),
        ("Punkt,A,B\n3,4,5\n", "which of the columns"),
        ("node,x,y\n1,2,3\n4,5,10,28\n", "line 3 has 4 cells"),
        ("*SET_NODE_LIST\n1\n2 3 5\n", "keyword"),
        ("node,direction\n3,1\n", "all directions"),
    ],
)
def test_lists_of_nodes_that_are_unclear(read, text, words):
    with pytest.raises(pmor.InputError, match=f"interface.txt: .*{words}"):
        read(interface=text)


@pytest.mark.parametrize(
    ("text", "dofs"),
    [
        ("4\n10\n", [(4, 1), (1204, 1)]),
        ("dof\n4\n10\n", [(4, 1), (1204, 1)]),
        ("Node\n4\n10\n", [(4, 1), (10, 1), (4, 2), (10, 2)]),
        ("# clamped nodes\n4 10\n28\n", [(4, 1), (10, 1), (28, 1), (4, 2), (10, 2), (28, 2)]),
        ("*NSET, NSET=clamp\n4, 10\n", [(4, 1), (10, 1), (4, 2), (10, 2)]),
        ("NID\n4\n", [(4, 1), (4, 2)]),
        ("dof\n1 2\n3 4\n", [(1, 1), (2, 1), (3, 1), (4, 1)]),
        ("NODE LABEL REAL IMAG\n4 UX 0.0 0.0\n10 UY 0.0 0.0\n", [(4, 1), (10, 2)]),
        ("4 UX\n10 2\n", [(4, 1), (10, 2)]),
        ("4:UX\n10:UY\n", [(4, 1), (10, 2)]),
        ("DOF,Node\nUX,4\nUY,10\n", [(4, 1), (10, 2)]),
    ],
)
def test_lists_of_what_is_clamped(read, text, dofs):
    assert [DOFS[number - 1] for number in read(fixed=text).system.fixed] == dofs


def test_a_column_that_may_select_directions_is_not_ignored(read):
    with pytest.raises(pmor.InputError, match="'UX' and 'UY' may say which directions"):
        read(fixed="Node,UX,UY\n4,1,0\n10,0,1\n")


def test_nodes_cannot_be_clamped_without_a_map(read, tmp_path):
    with pytest.raises(pmor.InputError, match="lists nodes, but the matrices have no map"):
        read(fixed="Node\n4\n", map=None)
    with pytest.raises(pmor.InputError, match="lists nodes"):
        pmor.System([(1, K)], K[0], K[0], fixed=tmp_path / "fixed.txt")


def table(head, row, order=range(SIZE)):
    lines = (row.format(row=j + 1, node=DOFS[j][0], number=DOFS[j][1], label=" XY"[DOFS[j][1]]) for j in order)
    return "\n".join([head, *lines, ""])


@pytest.mark.parametrize(
    "given",
    [
        {"map": table("node,direction", "{node},{number}")},
        {"map": table("", "{node} U{label}")},
        {"map": table("", "{node},{number}")},
        {"map": table("Component;Grid", "{number};{node}")},
        {"map": table("dof,node,direction", "{row},{node},{number}", reversed(range(SIZE)))},
        {"map": table("node,direction,Zeile", "{node},{number},{row}", reversed(range(SIZE)))},
        {"map": table("   node  direction", "{row}  {node}  {number}")},
        {"map": table("Row  Node  DOF", "{row}  {node}  U{label}")},
        {"map": None, "top": "map = 'K.mat:pairs'"},
    ],
)
def test_maps(read, given):
    assert read(fixed="28 UY\n3 UX\n", **given).system.fixed.tolist() == [
        1 + DOFS.index((3, 1)),
        1 + DOFS.index((28, 2)),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("", "{number},{node}"), "do not look like a node and a direction"),
        (table("", "{row},{node}"), "do not look like a node and a direction"),
        (table("node,kind", "{node},{number}"), "which column has their directions"),
        (table("node,direction", "{node},{number}").replace(",1\n", ",0\n"), "count from 0"),
    ],
)
def test_maps_that_are_unclear(read, text, words):
    with pytest.raises(pmor.InputError, match=words):
        read(map=text)
