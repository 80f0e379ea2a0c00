// How states lie in memory, and how a block finds its neighbours: by arithmetic on a periodic box, else by tables.
#pragma once
#ifdef DGNN_TABLE
#include "table_layout.h"
#else
#include "box_layout.h"
#endif
