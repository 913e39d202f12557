/* An `ipopt` executable for the tests: AMPL's .nl and .sol files in front of CasADi's libipopt.
 *
 * Like IPOPT's own executable it reads ipopt.opt, and exits with status 1 and no .sol file where
 * second derivatives cannot be evaluated.
 */
#include "IpStdCInterface.h"
#include "IpoptConfig.h"
#include "asl_pfgh.h"

static ASL *asl;
static real sense; /* 1 to minimise, -1 to maximise, 0 without an objective */

static bool objective(ipindex n, ipnumber *x, bool fresh, ipnumber *value, UserDataPtr data) {
    fint error = 0;
    *value = sense ? sense * objval(0, x, &error) : 0;
    return !error;
}

static bool gradient(ipindex n, ipnumber *x, bool fresh, ipnumber *slopes, UserDataPtr data) {
    fint error = 0;
    if (sense) objgrd(0, x, slopes, &error);
    for (int i = 0; i < n; i++) slopes[i] = sense ? sense * slopes[i] : 0;
    return !error;
}

static bool rows(ipindex n, ipnumber *x, bool fresh, ipindex m, ipnumber *values, UserDataPtr data) {
    fint error = 0;
    conval(x, values, &error);
    return !error;
}

static bool jacobian(ipindex n, ipnumber *x, bool fresh, ipindex m, ipindex count, ipindex *row,
                     ipindex *column, ipnumber *values, UserDataPtr data) {
    fint error = 0;
    if (values) jacval(x, values, &error);
    else
        for (int i = 0; i < m; i++)
            for (cgrad *entry = Cgrad[i]; entry; entry = entry->next)
                row[entry->goff] = i, column[entry->goff] = entry->varno;
    return !error;
}

static bool hessian(ipindex n, ipnumber *x, bool fresh, ipnumber factor, ipindex m, ipnumber *duals,
                    bool fresh_duals, ipindex count, ipindex *row, ipindex *column,
                    ipnumber *values, UserDataPtr bodies) {
    if (!values) {
        for (int j = 0; j < n; j++)
            for (int k = sputinfo->hcolstarts[j]; k < sputinfo->hcolstarts[j + 1]; k++)
                row[k] = j, column[k] = sputinfo->hrownos[k];
        return true;
    }
    /* The library differentiates at the point where it last evaluated. */
    real value, weight = sense * factor;
    if (!objective(n, x, fresh, &value, NULL) || !rows(n, x, fresh, m, bodies, NULL)) return false;
    sphes(values, -1, sense ? &weight : NULL, m ? duals : NULL);
    return true;
}

/* The words and codes of IPOPT's own executable. */
static const char *ending(enum ApplicationReturnStatus status, int *code) {
    switch (status) {
    case Solve_Succeeded: return *code = 0, "Optimal Solution Found";
    case Solved_To_Acceptable_Level: return *code = 1, "Solved To Acceptable Level.";
    case Feasible_Point_Found: return *code = 2, "Found feasible point for square problem.";
    case Infeasible_Problem_Detected: return *code = 200, "Converged to a locally infeasible point.";
    case Diverging_Iterates: return *code = 300, "Iterates diverging; problem might be unbounded.";
    case Maximum_Iterations_Exceeded: return *code = 400, "Maximum Number of Iterations Exceeded.";
    case Maximum_CpuTime_Exceeded: return *code = 401, "Maximum CPU Time Exceeded.";
    case Search_Direction_Becomes_Too_Small: return *code = 500, "Search Direction becomes Too Small.";
    case Restoration_Failed: return *code = 501, "Restoration Phase Failed.";
    case Error_In_Step_Computation: return *code = 502, "Error in step computation.";
    case Invalid_Number_Detected: return *code = 550, "Invalid number in NLP function or derivative detected.";
    default: return NULL;
    }
}

static real *numbers(int count) { return calloc(count + 1, sizeof(real)); }

int main(int count, char **arguments) {
    if (count < 2 || !strcmp(arguments[1], "-v")) {
        printf("Ipopt %s, ASL(%ld)\n", IPOPT_VERSION, ASLdate_ASL);
        return count < 2;
    }
    asl = ASL_alloc(ASL_read_pfgh);
    FILE *file = jac0dim(arguments[1], (fint)strlen(arguments[1]));
    X0 = numbers(n_var), LUv = numbers(n_var), Uvx = numbers(n_var);
    LUrhs = numbers(n_con), Urhsx = numbers(n_con);
    pfgh_read(file, ASL_findgroups);
    sense = !n_obj ? 0 : objtype[0] ? -1 : 1;

    IpoptProblem problem = CreateIpoptProblem(
        n_var, LUv, Uvx, n_con, n_con ? LUrhs : NULL, n_con ? Urhsx : NULL, nzc,
        sphsetup(-1, n_obj > 0, n_con > 0, 1), 0, objective, rows, gradient, jacobian, hessian);
    if (!problem) return 1;
    real *duals = numbers(n_con);
    const char *words = ending(
        IpoptSolve(problem, X0, NULL, NULL, duals, NULL, NULL, numbers(n_con)), &solve_result_num);
    if (!words) return 1;

    char message[200];
    snprintf(message, sizeof message, "Ipopt %s: %s", IPOPT_VERSION, words);
    for (int i = 0; i < n_con; i++) duals[i] *= sense < 0 ? 1 : -1;
    amplflag = 1;
    write_sol(message, X0, duals, NULL);
    return 0;
}
