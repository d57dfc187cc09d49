import math

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from calgwas.kernels.text import NO_WHOLE, Template


@settings(max_examples=300)
@given(st.lists(st.floats(allow_subnormal=False) | st.floats(-1e7, 1e7, width=32), min_size=1))
@example([0.0, 1.0, 0.9999996, 999999.7, 100000.0, 1e-4, 9.999996e-5, 2.2e-308, 1.7e308, -1.23456e-100, 120.5])
def test_numbers_are_written_as_python_rounds_them(values):
    template = Template.of(b"".join(b"x" * 13 * (index % 9) + b" \0\n" for index in range(len(values))), len(values), 1)
    lines = template.fill([np.array(values)]).text.tobytes().decode().splitlines()
    for index, (line, value) in enumerate(zip(lines, values, strict=True)):
        before, text = line.split(" ")
        assert before == "x" * 13 * (index % 9)
        if not math.isfinite(value):
            assert text == "NA"
        else:  # a tie may round either way
            assert float(text) in [float(f"{value * (1 + nudge):.6g}") for nudge in (-1e-15, 0, 1e-15)] and "." in text


def test_holes_may_be_filled_in_turns_and_lines_keep_their_starts():
    template = Template.of(b"\0 a \0 \0\n\0 bb \0 \0\n", 2, 3).fill([None, np.array([7, 1234567]), None])
    filled = template.fill([np.array([0.5, np.nan]), np.array([1, 0], np.uint8)], ("no", "yes"))
    assert filled.text.tobytes() == b"0.5 a 7 yes\nNA bb 1234567 no\n" and filled.starts.tolist() == [0, 12]


def test_some_lines_are_written_with_signed_integers_and_long_words():
    template, words = Template.of(b"a \0 \0\nb \0 \0\n", 2, 2), ["α" * 50, "x"]
    filled = template.fill(
        [np.array([-1234567, NO_WHOLE, 0]), np.array([0, 1, 0], np.uint32)], words, np.array([1, 1, 0])
    )
    assert filled.text.tobytes().decode() == f"b -1234567 {words[0]}\nb NA x\na 0 {words[0]}\n"
