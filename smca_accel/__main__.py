from smca_accel.cli import main

main()
