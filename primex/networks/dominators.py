"""Dominators by the semi-NCA form of Lengauer and Tarjan's method, which also shows the bridges."""


def dominators(
    root: int, forward: list[list[int]], backward: list[list[int]]
) -> tuple[dict[int, int], set[int]]:
    """Each reached node's immediate dominator, and the nodes that can only be reached by one arc from it.

    `forward` and `backward` list each node's successors and predecessors.
    """
    number: dict[int, int] = {}
    parent: list[int] = []
    stack = [(root, 0)]
    while stack:
        node, by = stack.pop()
        if node not in number:
            number[node] = k = len(parent)
            parent.append(by)
            stack += [(other, k) for other in forward[node] if other not in number]

    # From here on, nodes go by their depth-first numbers.
    nodes = list(number)
    bridged = set()
    semi = parent.copy()
    least = parent.copy()
    ancestor = parent.copy()
    for k in range(len(nodes) - 1, 0, -1):
        detour = k
        for other in backward[nodes[k]]:
            j = number.get(other, k)
            if j > k:
                path = []
                top = j
                while ancestor[top] > k:
                    path.append(top)
                    top = ancestor[top]
                for step in reversed(path):
                    least[step] = min(least[step], least[ancestor[step]])
                    ancestor[step] = ancestor[top]
                detour = min(detour, least[j])
            elif j != parent[k]:
                detour = min(detour, j)
        if detour == k:
            bridged.add(nodes[k])
        semi[k] = least[k] = min(detour, parent[k])

    above = parent
    for k in range(1, len(nodes)):
        while above[k] > semi[k]:
            above[k] = above[above[k]]
    return {nodes[k]: nodes[above[k]] for k in range(1, len(nodes))}, bridged
