"""Each kind of document, as blocks of plain text.

detect.py      which kind a file is
plain.py       running text, with its wrapped lines, lists and tables
markup.py      HTML, and Markdown and DOCX by way of HTML
pdf.py         the text layer of a PDF, as lines with their places
layout.py      the paragraphs that those lines form
subtitles.py   SRT and WebVTT
limits.py      how large each may be
"""
