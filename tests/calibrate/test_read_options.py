import argparse

from jaxswitch._cli import table_options


def test_the_command_line_passes_its_flags_and_reports(tmp_path, capsys):
    path = tmp_path / "table.csv"
    path.write_text("Ид;t;y\na;01/02/2024;1.234\na;02/02/2024;-999\n", encoding="cp1251")
    parser = argparse.ArgumentParser()
    table_options.add_arguments(parser)
    flags = "--value y --time t --id ид --date-order dmy --decimal , --missing -999"
    data = table_options.read(parser.parse_args([str(path), *flags.split(), "--encoding=cp1251"]))
    assert data.values.tolist() == [1234]
    out, err = capsys.readouterr()
    assert not out and "1 of 2 rows (missing value: 1)" in err and "from 2024-02-01." in err
