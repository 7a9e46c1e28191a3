"""A confusion network as SVG."""

from collections.abc import Sequence

from itgtorch._svg import ACCENT, FAINT, INK, MARGIN, MUTED, PAGE_WIDTH, Canvas, text_width

STEP = 24  # between the arcs of a slot


def draw_slots(slots: Sequence[Sequence[tuple[str, float, bool]]]) -> str:
    """Each arc is (label, probability, whether it is on the best path); the label of a NULL is empty. Rows wrap."""
    canvas = Canvas("confusion network")
    x, y, deepest, right = float(MARGIN), MARGIN + 16.0, 1, 0.0
    for slot in slots:
        width = max(text_width(label or "NULL") for label, _, _ in slot) + 60
        if x + width > PAGE_WIDTH and x > MARGIN:
            x, y, deepest = MARGIN, y + (deepest + 1) * STEP, 1
        for rank, (label, probability, best) in enumerate(slot):
            level, end = y + rank * STEP, x + width
            bend = f"C{x + 8:g} {y:g} {x + 2:g} {level:g} {x + 12:g} {level:g}"
            back = f"H{end - 12:g}C{end - 2:g} {level:g} {end - 8:g} {y:g} {end:g} {y:g}"
            line = {"stroke": ACCENT if best else FAINT, "stroke_width": 0.8 + 2.4 * probability}
            canvas.add("path", "", d=f"M{x:g} {y:g}{bend}{back}", fill="none", **line)
            canvas.text(x + 15, level - 5, label or "NULL", anchor="start", fill=INK if label else MUTED)
            canvas.text(end - 13, level - 5, f"{probability:.2f}", anchor="end", fill=MUTED, font_size=10)
        for node in (x, x + width):
            canvas.add("circle", cx=node, cy=y, r=3.5, fill=INK)
        x, deepest = x + width, max(deepest, len(slot))
        right = max(right, x)
    canvas.width, canvas.height = right + MARGIN, y + (deepest - 1) * STEP + MARGIN
    return canvas.svg()
