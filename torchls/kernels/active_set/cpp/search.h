// The active-set search for one problem. A coefficient is free, or held where it stands.
#pragma once

#include "basics.h"

namespace torchls {

template <class T>
struct Problem {
    const T *matrix, *b, *lower, *upper;
    double ridge;
};

template <class T>
class Search {
public:
    Search(Index rows, Index columns)
        : n_(rows), p_(columns), x_(p_), pull_(p_), lengths_(p_), step_(p_), r_(n_), is_free_(p_) {}

    const std::vector<double>& x() const { return x_; }
    Index steps() const { return steps_; }

    // Whether x is surely the minimiser. Either way it ends within the bounds.
    bool run(const Problem<T>& problem) {
        problem_ = problem;
        if (!begin()) return false;
        for (int refreshed = 0; steps_ < 10 * p_ + 20;) {
            const Index blocked = move();
            if (blocked >= 0) {
                hold(blocked);
            } else if (!release(most_pulled())) {
                // Updates drift, and the normal equations square the condition number.
                if (refreshed && moved_ <= kSettled * size() && is_optimal()) return true;
                if (++refreshed > 3) return false;
                refresh();
                continue;
            }
            ++steps_;
            refreshed = 0;
        }
        return false;
    }

private:
    static constexpr double kEps = std::numeric_limits<double>::epsilon();
    static constexpr double kSettled = 1e-9;
    // A column's least squared distance from the free ones. Closer, the rank is for an SVD to judge.
    static constexpr double kApart = std::is_same_v<T, float> ? 1e-8 : 1e-10;

    // False if a square leaves the range of doubles, or is NaN.
    bool begin() {
        steps_ = 0;
        free_.clear();
        std::fill(is_free_.begin(), is_free_.end(), false);
        std::fill(lengths_.begin(), lengths_.end(), 0);
        std::fill(step_.begin(), step_.end(), 0);
        double b_square = 0, b_sum = 0;
        for (Index i = 0; i < n_; ++i) {
            const T* row = problem_.matrix + i * p_;
            for (Index j = 0; j < p_; ++j) {
                lengths_[j] += double(row[j]) * row[j];
                step_[j] += std::abs(row[j]);
            }
            b_square += double(problem_.b[i]) * problem_.b[i];
            b_sum += std::abs(problem_.b[i]);
        }
        const auto is_modest = [](double sum) { return sum == 0 || (sum > 1e-60 && sum < 1e60); };
        bool are_modest = is_modest(b_sum) && is_modest(problem_.ridge);
        for (Index j = 0; j < p_; ++j) {
            x_[j] = within(j, 0);
            are_modest &= is_modest(step_[j]) && is_modest(std::abs(x_[j]));
            lengths_[j] = std::sqrt(lengths_[j] + problem_.ridge);
        }
        b_length_ = std::sqrt(b_square);
        if (are_modest) refresh();
        return are_modest;
    }

    double within(Index j, double value) const {
        return std::min<double>(std::max<double>(value, problem_.lower[j]), problem_.upper[j]);
    }

    // out = A' factors, four rows at a time.
    void combine_rows(const double* factors, double* __restrict out) const {
        std::fill_n(out, p_, 0);
        Index i = 0;
        for (; i + 4 <= n_; i += 4) {
            const T* a = problem_.matrix + i * p_;
            const double f0 = factors[i], f1 = factors[i + 1], f2 = factors[i + 2],
                         f3 = factors[i + 3];
            for (Index j = 0; j < p_; ++j) {
                out[j] += (f0 * a[j] + f1 * a[p_ + j]) + (f2 * a[2 * p_ + j] + f3 * a[3 * p_ + j]);
            }
        }
        for (; i < n_; ++i) {
            for (Index j = 0; j < p_; ++j) out[j] += factors[i] * problem_.matrix[i * p_ + j];
        }
    }

    // The pull, which is the negative gradient, from the true residual.
    void refresh() {
        std::copy_n(problem_.b, n_, r_.begin());
        double square = 0;
        for (Index j = 0; j < p_; ++j) {
            const double value = x_[j];
            if (value == 0) continue;
            for (Index i = 0; i < n_; ++i) r_[i] -= value * problem_.matrix[i * p_ + j];
            square += problem_.ridge * value * value;
        }
        for (const double entry : r_) square += entry * entry;
        r_length_ = std::sqrt(square);
        combine_rows(r_.data(), pull_.data());
        for (Index j = 0; j < p_; ++j) pull_[j] -= problem_.ridge * x_[j];
    }

    // Of the terms whose rounding errors are in a residual.
    double size() const {
        double total = b_length_;
        for (Index j = 0; j < p_; ++j) total += lengths_[j] * std::abs(x_[j]);
        return total;
    }

    // The pull on a column of unit length that rounding, here or in the data, could explain.
    double noise() const {
        return 4 * std::numeric_limits<T>::epsilon() * r_length_ + 16 * kEps * size();
    }

    // The pull on a held coefficient, in a direction that it can take.
    double inward_pull(Index j) const {
        constexpr double kNone = -std::numeric_limits<double>::infinity();
        if (is_free_[j] || lengths_[j] == 0) return kNone;
        const double up = x_[j] < problem_.upper[j] ? pull_[j] : kNone;
        return std::max(up, x_[j] > problem_.lower[j] ? -pull_[j] : kNone) / lengths_[j];
    }

    Index most_pulled() const {
        Index chosen = -1;
        double most = noise();
        for (Index j = 0; j < p_; ++j) {
            if (const double pull = inward_pull(j); pull > most) most = pull, chosen = j;
        }
        return chosen;
    }

    // Every held coefficient is at a bound, and clearly presses on it unless the fit is exact.
    bool is_optimal() const {
        const double most = r_length_ <= 16 * kEps * size() ? noise() : -noise();
        for (Index j = 0; j < p_; ++j) {
            const bool is_inside = x_[j] > problem_.lower[j] && x_[j] < problem_.upper[j];
            if (is_inside && !is_free_[j] && lengths_[j] > 0) return false;
            if (!(inward_pull(j) <= most)) return false;
        }
        return true;
    }

    // Adds column j's products with all columns, and its row of Cholesky's L.
    bool release(Index j) {
        if (j < 0) return false;
        const Index m = free_.size();
        if (Index(gram_.size()) == m) gram_.emplace_back(p_), factor_.emplace_back();
        std::vector<double>&products = gram_[m], &row = factor_[m];
        row.resize(m + 1);
        for (Index i = 0; i < n_; ++i) r_[i] = problem_.matrix[i * p_ + j];
        combine_rows(r_.data(), products.data());
        double distance = products[j] += problem_.ridge;
        for (Index k = 0; k < m; ++k) row[k] = products[free_[k]];
        substitute_forward(row.data());
        for (Index k = 0; k < m; ++k) distance -= row[k] * row[k];
        if (!(distance > kApart * products[j])) return false;
        row[m] = std::sqrt(distance);
        free_.push_back(j);
        is_free_[j] = true;
        return true;
    }

    // Takes out that row of L, and rotates the later ones back into a triangle.
    void hold(Index place) {
        const Index m = free_.size() - 1;
        is_free_[free_[place]] = false;
        free_.erase(free_.begin() + place);
        for (auto* rows : {&gram_, &factor_}) {
            std::rotate(rows->begin() + place, rows->begin() + place + 1, rows->begin() + m + 1);
        }
        for (Index k = place; k < m; ++k) {
            const double length = std::hypot(factor_[k][k], factor_[k][k + 1]);
            const double cosine = factor_[k][k] / length, sine = factor_[k][k + 1] / length;
            for (Index i = k; i < m; ++i) {
                const double first = factor_[i][k], second = factor_[i][k + 1];
                factor_[i][k] = cosine * first + sine * second;
                factor_[i][k + 1] = cosine * second - sine * first;
            }
        }
    }

    void substitute_forward(double* values) const {
        for (Index k = 0; k < Index(free_.size()); ++k) {
            double rest = values[k];
            for (Index i = 0; i < k; ++i) rest -= factor_[k][i] * values[i];
            values[k] = rest / factor_[k][k];
        }
    }

    // Towards the best values of the free coefficients. Returns the place of one that a bound
    // stopped, or -1.
    Index move() {
        const Index m = free_.size();
        for (Index k = 0; k < m; ++k) step_[k] = pull_[free_[k]];
        substitute_forward(step_.data());
        Index blocked = -1;
        double share = 1;
        const auto bound = [&](Index k) -> double {
            return (step_[k] < 0 ? problem_.lower : problem_.upper)[free_[k]];
        };
        for (Index k = m - 1; k >= 0; --k) {
            const double step = step_[k] /= factor_[k][k];
            for (Index i = 0; i < k; ++i) step_[i] -= factor_[k][i] * step;
            const double room = std::abs(bound(k) - x_[free_[k]]);
            if (room < share * std::abs(step)) share = room / std::abs(step), blocked = k;
        }
        moved_ = 0;
        for (Index k = 0; k < m; ++k) {
            const Index j = free_[k];
            const double step = share * step_[k], *products = gram_[k].data();
            x_[j] = k == blocked ? bound(k) : within(j, x_[j] + step);
            moved_ += lengths_[j] * std::abs(step);
            for (Index i = 0; i < p_; ++i) pull_[i] -= step * products[i];
        }
        return blocked;
    }

    const Index n_, p_;
    Problem<T> problem_{};
    std::vector<double> x_, pull_, lengths_, step_, r_;
    std::vector<char> is_free_;
    std::vector<Index> free_;
    std::vector<std::vector<double>> gram_, factor_;  // a row for each place in free_
    double b_length_ = 0, r_length_ = 0, moved_ = 0;
    Index steps_ = 0;
};

}  // namespace torchls
