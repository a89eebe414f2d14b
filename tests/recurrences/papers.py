"""Programs as their papers have them, each with sizes and tables at which it can be listed."""

from typing import NamedTuple

import semistruct as ss


class Paper(NamedTuple):
    rules: str
    declared: dict
    small: dict

    @property
    def recurrence(self):
        return ss.Recurrence(self.rules, **self.declared)


GRAPH = {"src": "E -> S", "dst": "E -> S", "label": "E -> V"}
SEQUENCES = {"sub": "A A", "x": "n -> A", "y": "m -> A"}
AFFINE = """
    M[i+1, j+1] += (M[i, j] + X[i, j] + Y[i, j]) * sub[x[i], y[j]]
    X[i+1, j] += M[i, j] * open + X[i, j] * extend
    Y[i, j+1] += (M[i, j] + X[i, j]) * open + Y[i, j] * extend
"""

PAPERS = {
    "semi-Markov": Paper(
        "F[0, b] += start[b]; F[j, b] += F[i, a] * move[a, b] * segment[i, j-i-1, b]",
        {"goal": "F[n, b]", "start": "K", "move": "K K", "segment": "n D K"},
        {"n": 4, "D": 3},
    ),
    "any earlier position": Paper(
        "F[0] += 1; F[j] += F[i] * w[i, j] * (i < j)", {"goal": "F[n]", "w": "n+1 n+1"}, {"n": 5}
    ),
    "sparse HMM": Paper(
        "F[0, s] += start[s]; F[t+1, dst[e]] += F[t, src[e]] * arc[e] * emit[t, label[e]]",
        {"goal": "F[n, s] * final[s]", "start": "S", "final": "S", "arc": "E", "emit": "n V"}
        | GRAPH,
        {"n": 3, "S": 3, "src": [0, 2, 1, 1, 0, 2, 0], "dst": [1, 0, 1, 2, 2, -1, 1]},
    ),
    "hypergraph": Paper(
        """
        I[v] += leaf[v]
        I[head[e]] += I[left[e]] * I[right[e]] * edge[e] * (left[e] < head[e]) * (right[e] < head[e])
        """,
        {"goal": "I[v] * root[v]", "lengths": (), "leaf": "V", "root": "V", "edge": "E"}
        | dict.fromkeys(["head", "left", "right"], "E -> V"),
        {
            "V": 4,
            "head": [3, 1, 2, 3, 1, 2],
            "left": [2, 0, 1, 0, 3, 9],
            "right": [1, 0, 0, 2, 0, 0],
        },
    ),
    "knapsack": Paper(
        "K[0, 0] += 1; K[i+1, c] += K[i, c]; K[i+1, c+size[i]] += K[i, c] * value[i]",
        {"goal": "K[n, c]", "lengths": ("n", "C"), "value": "n", "size": "n -> C+1"},
        {"C": 5, "size": [2, 3, 1, 5, 0]},
    ),
    "Gotoh": Paper(
        AFFINE + "M[0, 0] += 1",
        {"goal": "M[n, m] + X[n, m] + Y[n, m]", "open": "", "extend": ""} | SEQUENCES,
        {"n": 3, "m": 4, "A": 3},
    ),
    "Smith-Waterman": Paper(
        AFFINE + "M[i+1, j+1] += sub[x[i], y[j]]",
        {"goal": "1 + M[i, j]", "lengths": ("n", "m"), "open": "", "extend": ""} | SEQUENCES,
        {"n": 4, "m": 3, "A": 3},
    ),
    "edit distance": Paper(
        """
        D[0, 0] += 1
        D[i+1, j+1] += D[i, j] * ((x[i] == y[j]) + (x[i] != y[j]) * replace)
        D[i+1, j] += D[i, j] * delete
        D[i, j+1] += D[i, j] * insert
        """,
        {
            "goal": "D[n, m]",
            "x": "n -> A",
            "y": "m -> A",
            "replace": "",
            "delete": "",
            "insert": "",
        },
        {"x": [0, 7, 1], "y": [7, 1, 1]},
    ),
    "band": Paper(
        """
        D[0, 0] += 1
        D[i, j] += (D[i-1, j] + D[i-1, j-1] + D[i, j-1]) * near[i-1, j-1] * (abs(i - j) <= 1)
        """,
        {"goal": "D[n, m]", "near": "n m"},
        {"n": 5, "m": 4},
    ),
    "steep band": Paper(
        "D[0, 0] += 1; D[i, j] += (D[i-1, j] + D[i, j-1]) * near[i, j] * (abs(2*i - j) <= 3)",
        {"goal": "D[n, m]", "near": "n+1 m+1"},
        {"n": 3, "m": 5},
    ),
    "subsequence DTW": Paper(
        "D[0, j] += 1; D[i+1, j+1] += (D[i, j+1] + D[i, j] + D[i+1, j]) * near[i, j]",
        {"goal": "D[n, j]", "lengths": ("n", "m"), "near": "n m"},
        {"n": 2, "m": 4},
    ),
    "profile HMM": Paper(
        """
        M[0, 0] += 1
        M[t+1, q+1] += (M[t, q] + I[t, q] + D[t, q]) * match[q, x[t]]
        I[t+1, q] += (M[t, q] + I[t, q]) * insert[q]
        D[t, q+1] += (M[t, q] + D[t, q]) * skip[q]
        """,
        {"goal": "(M[n, q] + I[n, q] + D[n, q]) * end[q]", "x": "n -> A", "match": "Q A"}
        | dict.fromkeys(["insert", "skip", "end"], "Q"),
        {"n": 3, "Q": 3},
    ),
    "skips between dense steps": Paper(
        "F[0, 0] += 1; F[t+1, b] += F[t, a] * move[t, a, b]; F[t, q+1] += F[t, q] * skip[q]",
        {"goal": "F[n, q]", "move": "n Q Q", "skip": "Q"},
        {"n": 2, "Q": 3},
    ),
    "backward algorithm": Paper(
        "B[n, a] += 1; B[t, a] += move[a, b] * emit[b, x[t]] * B[t+1, b]",
        {"goal": "B[0, 0]", "lengths": ("n",), "move": "K K", "emit": "K V", "x": "n -> V"},
        {"n": 4},
    ),
    "Eisner with one root": Paper(
        """
        Right[i, i] += 1; Left[i, i] += 1
        RightArc[i, j] += Right[i, k] * Left[k+1, j] * arc[i, j]
        LeftArc[i, j] += Right[i, k] * Left[k+1, j] * arc[j, i]
        Right[i, j] += RightArc[i, k] * Right[k, j]
        Left[i, j] += Left[i, k] * LeftArc[k, j]
        """,
        {"goal": "Left[0, r] * root[r] * Right[r, n-1]", "arc": "n n", "root": "n"},
        {"n": 4},
    ),
    "lexicalised CKY": Paper(
        """
        X[i, i, i+1] += word[i]
        X[i, h, j] += X[i, h, k] * X[k, d, j] * arc[h, d] + X[i, d, k] * X[k, h, j] * arc[h, d]
        """,
        {"goal": "X[0, h, n] * root[h]", "word": "n", "arc": "n n", "root": "n"},
        {"n": 4},
    ),
    "valence": Paper(
        """
        R[i, i] += 1; L[i, i] += 1
        RightDone[i, j] += R[i, j] * (stop[i, 0] * (i == j) + stop[i, 1] * (i < j))
        LeftDone[i, j] += L[i, j] * (stop[j, 2] * (i == j) + stop[j, 3] * (i < j))
        RightArc[i, j] += R[i, k] * LeftDone[k+1, j] * (go[i, 0] * (i == k) + go[i, 1] * (i < k)) * child[tag[i], tag[j]]
        LeftArc[i, j] += RightDone[i, k] * L[k+1, j] * (go[j, 2] * (k+1 == j) + go[j, 3] * (k+1 < j)) * child[tag[j], tag[i]]
        R[i, j] += RightArc[i, k] * RightDone[k, j]
        L[i, j] += LeftDone[i, k] * LeftArc[k, j]
        """,
        {"goal": "LeftDone[0, r] * root[tag[r]] * RightDone[r, n-1]", "tag": "n -> T"}
        | {"stop": "n 4", "go": "n 4", "child": "T T", "root": "T"},
        {"n": 4},
    ),
    "McCaskill": Paper(
        """
        Pair[i, j] += pair[i, j-1] * hairpin[j-i-2] * (j - i > 2)
        Pair[i, j] += pair[i, j-1] * Pair[k, l] * interior[k-i-1, j-l-1] * (k-i-1 + j-l-1 <= 2)
        Pair[i, j] += pair[i, j-1] * Several[i+1, k] * One[k, j-1] * multi
        One[i, j] += Pair[i, j] + One[i, j-1]
        Several[i, j] += One[k, j] * (i <= k) + Several[i, k] * One[k, j]
        Fold[0] += 1
        Fold[j] += Fold[j-1] + Fold[k] * Pair[k, j]
        """,
        {"goal": "Fold[n]", "pair": "n n", "hairpin": "n", "interior": "U U", "multi": ""},
        {"n": 9, "U": 3},
    ),
    "inversion transduction": Paper(
        """
        X[i, i+1, u, u+1] += both[i, u]
        X[i, i+1, u, u] += source[i]
        X[i, i, u, u+1] += target[u]
        X[i, j, u, v] += X[i, k, u, w] * X[k, j, w, v] * straight
        X[i, j, u, v] += X[i, k, w, v] * X[k, j, u, w] * inverted
        """,
        {"goal": "X[0, n, 0, m]", "both": "n m", "source": "n", "target": "m"}
        | {"straight": "", "inverted": ""},
        {"n": 2, "m": 2},
    ),
    "Felsenstein": Paper(
        """
        L[v, a] += tip[v, a]
        L[v, a] += P[left[v], a, b] * L[left[v], b] * P[right[v], a, c] * L[right[v], c] * (left[v] < v) * (right[v] < v)
        """,
        {"goal": "L[V-1, a] * prior[a]", "lengths": (), "tip": "V A", "P": "V A A", "prior": "A"}
        | dict.fromkeys(["left", "right"], "V -> V"),
        {"left": [-1, -1, 0, -1, 2], "right": [-1, -1, 1, -1, 3]},
    ),
    "automaton": Paper(
        "F[0, 0] += 1; F[t+1, next[q, a]] += F[t, q] * emit[t, a]",
        {"goal": "F[n, q] * final[q]", "emit": "n A", "final": "Q", "next": "Q A -> Q"},
        {"n": 4, "next": [[1, 0], [2, -1], [2, 0]]},
    ),
    "jumps": Paper(
        "F[0, a] += 1; F[t+1, b] += F[t, a] * jump[b-a+1] * emit[t, b] * (a != b)",
        {"goal": "F[n, b]", "jump": "4", "emit": "n K"},
        {"n": 3, "K": 4},
    ),
    "counter": Paper(
        "F[0, 0] += 1; F[t+1, c] += F[t, c]; F[t+1, c+1] += F[t, c] * w[t] * (c < 2)",
        {"goal": "F[n, c]", "w": "n"},
        {"n": 5},
    ),
}
