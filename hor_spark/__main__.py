from hor_spark.cli import main

main()
