from hor_spark.cli.commands import main

main()
