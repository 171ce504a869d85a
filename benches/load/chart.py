"""Draws an SVG chart of each proxy's throughput under each load."""

WIDTH, LABEL, UNIT, ROW = 420, 140, 170, 20


def bars(ratios: dict[str, dict[str, float]]) -> str:
    """Draws a panel for each load, two panels to a row. Each panel has a bar for each proxy."""
    height = (max(map(len, ratios.values())) + 2) * ROW
    shapes = ['<text x="10" y="20">Requests a second on one core, as a ratio to nginx</text>']
    for panel, (title, proxies) in enumerate(ratios.items()):
        left, top = panel % 2 * WIDTH + 10, panel // 2 * height + 50
        shapes.append(f'<text x="{left}" y="{top}" font-weight="bold">{title}</text>')
        for row, (name, ratio) in enumerate(proxies.items(), 1):
            x, y, length = left + LABEL, top + row * ROW, round(ratio * UNIT)
            colour = "#1f6feb" if name == "Keyward" else "#afb8c1"
            shapes += [
                f'<text x="{left}" y="{y}">{name}</text>',
                f'<rect x="{x}" y="{y - 12}" width="{length}" height="15" fill="{colour}"/>',
                f'<text x="{x + length + 5}" y="{y}">{ratio:.2f}</text>',
            ]
    size = f'width="{2 * WIDTH}" height="{(len(ratios) + 1) // 2 * height + 30}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
