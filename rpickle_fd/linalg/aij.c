/* The entries of a sequential PETSc matrix, and a way to add to them without searching for each.
 *
 * A compiled loop hands over its element matrices in the same order at every assembly. So their places among the
 * matrix's entries are looked up once, by listening to the loop. After that it is given a stand-in for the matrix.
 */
#include <petscmat.h>

/* One loop runs at a time. It makes `calls` with `each` values, which go to these `places`, or at -1 nowhere. */
static struct {
    long calls, each;
    int *places;
    double *entries;
    const int *starts, *columns;
    PetscErrorCodeFn *own_way;
} loop;

int copy_entries(Mat matrix, long count, double *entries)
{
    const PetscScalar *own;
    PetscCall(MatSeqAIJGetArrayRead(matrix, &own));
    memcpy(entries, own, count * sizeof(double));
    return MatSeqAIJRestoreArrayRead(matrix, &own);
}

static int place_of(PetscInt row, PetscInt column)
{
    if (row < 0 || column < 0) return -1;
    int low = loop.starts[row], high = loop.starts[row + 1];
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (loop.columns[middle] == column) return middle;
        if (loop.columns[middle] < column) low = middle + 1;
        else high = middle;
    }
    return -1;
}

static PetscErrorCode listen_to(Mat matrix, PetscInt height, const PetscInt *rows, PetscInt width,
                                const PetscInt *columns, const PetscScalar *values, InsertMode mode)
{
    loop.calls++;
    loop.each = height * width;
    for (PetscInt i = 0; loop.places && i < height; i++)
        for (PetscInt j = 0; j < width; j++) *loop.places++ = place_of(rows[i], columns[j]);
    return PETSC_SUCCESS;
}

/* Until `stop_listening`, what is added to the matrix is only counted, and noted if there are `places`. */
int start_listening(Mat matrix, const int *starts, const int *columns, int *places)
{
    loop.calls = loop.each = 0;
    loop.starts = starts;
    loop.columns = columns;
    loop.places = places;
    PetscCall(MatGetOperation(matrix, MATOP_SET_VALUES, &loop.own_way));
    return MatSetOperation(matrix, MATOP_SET_VALUES, (PetscErrorCodeFn *)listen_to);
}

int stop_listening(Mat matrix, long *counts)
{
    counts[0] = loop.calls;
    counts[1] = loop.each;
    return MatSetOperation(matrix, MATOP_SET_VALUES, loop.own_way);
}

static PetscErrorCode add_in_place(Mat stand_in, PetscInt height, const PetscInt *rows, PetscInt width,
                                   const PetscInt *columns, const PetscScalar *values, InsertMode mode)
{
    const int *places = loop.places;
    for (long i = 0; i < loop.each; i++)
        if (places[i] >= 0) loop.entries[places[i]] += values[i];
    loop.places += loop.each;
    return PETSC_SUCCESS;
}

int make_stand_in(Mat matrix)
{
    PetscCall(MatSetOperation(matrix, MATOP_SET_VALUES_LOCAL, (PetscErrorCodeFn *)add_in_place));
    return MatSetOperation(matrix, MATOP_SET_VALUES_BLOCKEDLOCAL, (PetscErrorCodeFn *)add_in_place);
}

/* The entries become zero, but for `count` that no loop adds to. */
int start_adding(Mat matrix, long size, long count, const int *kept, const double *values)
{
    PetscCall(MatSeqAIJGetArrayWrite(matrix, &loop.entries));
    memset(loop.entries, 0, size * sizeof(double));
    for (long i = 0; i < count; i++) loop.entries[kept[i]] = values[i];
    return PETSC_SUCCESS;
}

int expect(int *places, long each)
{
    loop.places = places;
    loop.each = each;
    return PETSC_SUCCESS;
}

int stop_adding(Mat matrix) { return MatSeqAIJRestoreArrayWrite(matrix, &loop.entries); }
