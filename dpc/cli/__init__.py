"""The command ``dpc`` and its report. They use the library as any other program would."""
