"""Runs pyreadstat as a program of its own, since some damaged files crash it.

It takes the name of a reading function, and the file on standard input. It writes a pickle of plain values.
"""

import io
import pickle
import sys


def main() -> None:
    import pyreadstat

    read, content = getattr(pyreadstat, sys.argv[1]), sys.stdin.buffer.read()
    try:
        # The library knows only some formats of dates, and would leave the others on the file's own scale.
        columns, about = read(io.BytesIO(content), output_format="dict", disable_datetime_conversion=True)
        declared = read(io.BytesIO(content), output_format="dict", metadataonly=True, user_missing=True)[1]
    except Exception as error:
        sys.exit(str(error))
    facts = about.readstat_variable_types, about.original_variable_types, about.variable_value_labels
    pickle.dump((columns, *facts, declared.missing_ranges), sys.stdout.buffer)


if __name__ == "__main__":
    main()
