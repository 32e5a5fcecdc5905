"""Run folders for the reports' tests: real ones of each family, and made-up ones of any size."""

import json
from html.parser import HTMLParser

import tagma
from tagma.report.page import write_report
from tagma.report.run import read_run
from tagma_server.distances import sampled
from tests.support.quadratics import MAKE

QUADRATICS = {
    "agents": {"count": 7, "faulty": 1},
    "problem": {"kind": "custom", "dimension": 2},
    "protocol": {"name": "gd", "step": 0.3, "rounds": 12, "aggregator": "median"},
    "local": {"objective": MAKE},
    "attack": {"name": "constant", "value": 1000},
}


def real_run(folder, job=QUADRATICS, changes=None, **options):
    return tagma.run(job, transport="memory", out=folder, changes=changes, **options)


def made_up(folder, agents, rounds, line=lambda _: {}, distances=None, **result):
    """A finished run whose round r has the entries `line(r)`, and `distances(r)` if it is sampled."""
    folder.mkdir(exist_ok=True)
    with (folder / "history.jsonl").open("w") as history:
        for number in range(1, rounds + 1):
            fields = {"round": number, "seconds": 0.01, "attempts": 1, "absent": {}, "ignored": {}}
            if distances and sampled(number):
                fields["distances"] = distances(number)
            print(json.dumps({**fields, **line(number)}), file=history)
    summary = {"format": 1, "status": "completed", "protocol": "gd", "problem": "custom", "rounds": rounds}
    summary |= {"faulty": 1, "agents": agents, "metrics": {}, "warnings": [], **result}
    (folder / "result.json").write_text(json.dumps(summary))
    return folder


def drawn(folder):
    write_report(read_run(folder), folder / "report.html")
    return Page(folder / "report.html")


class Page(HTMLParser):
    """`texts` are the page's pieces of text, `rows` those of each table row, and `tags` its elements."""

    def __init__(self, path):
        super().__init__()
        self.path, self.texts, self.rows, self.tags, self._in_row = path, [], [], [], False
        self.feed(path.read_text("utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
            self._in_row = True

    def handle_endtag(self, tag):
        self._in_row &= tag != "tr"

    def handle_data(self, data):
        if self.lasttag != "style":
            self.texts.append(data)
            if self._in_row:
                self.rows[-1].append(data)
